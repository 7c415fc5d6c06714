//! Factorisations that are kept, against fits that start afresh.

use super::*;
use crate::controls::{Degree, Polynomials};
use crate::data::{Inputs, Problem};
use crate::internal::example_draws;
use crate::kernel::{Kernel, Operator, SteinKernel};

/// Calls `test` with a weighted problem, a cubic design, and the same draws with other values.
fn with_cubic(test: impl FnOnce(&Problem<'_>, &Design<'_>, &Sample<'_>, &Batches, &Context)) {
    let (draws, context) = (example_draws(120, 2), Context::default());
    let (scores, waves) = (-&draws, draws.map(f64::sin));
    let logs: Vec<f64> = (0..120).map(|i| if i == 17 { f64::NEG_INFINITY } else { f64::from(i).cos() }).collect();
    let problem = Problem::new(Inputs::new(&draws, &scores).with_log_weights(&logs), &context).unwrap();
    let cubic = Polynomials::new(problem.space.clone(), Degree::full(3));
    let other = problem.sample.with_integrands(&waves, &context).unwrap();
    test(&problem, &Design(vec![&cubic]), &other, &Batches::fixed(&other), &context);
}

fn nested() -> Nested {
    Nested { penalty: Penalty::Columns { free: 1 }, models: [10, 6].map(|width| Model { width, ridge: 0.0 }).into() }
}

fn assert_alike(fits: &[Fit], expected: &[Fit]) {
    assert_eq!(fits.len(), expected.len());
    for (fit, expected) in fits.iter().zip(expected) {
        let numbers = |fit: &Fit| [&fit.mean[..], &fit.fold_means.concat(), &fit.held_out().absolutes].concat();
        assert!(numbers(fit).iter().zip(numbers(expected)).all(|(own, other)| (own - other).abs() < 1e-8));
        assert!((&fit.held_out().sums - &expected.held_out().sums).norm_max() < 1e-8);
    }
}

#[test]
fn the_hat_matrix_gives_the_residuals_of_refitting_without_each_fold() {
    with_cubic(|problem, design, sample, batches, context| {
        let nested = &nested();
        let projection = Projection::new(&problem.sample, design, nested, context).unwrap();
        let refitted = Regression { sample, design, nested }.fits(None, Known::Nothing, batches, context).unwrap();
        assert_alike(&projection.fits(&nested.models, sample, batches, context).unwrap(), &refitted);
    });
}

#[test]
fn factors_from_some_values_serve_others() {
    with_cubic(|problem, design, sample, batches, context| {
        for part in [None, Some(80)] {
            let (nested, mut slot) = (&nested(), None);
            let fit =
                |sample, known: Known<'_>| Regression { sample, design, nested }.fits(part, known, batches, context);
            fit(&problem.sample, Known::ToKeep(&mut slot)).unwrap();
            assert_alike(&fit(sample, Known::Factors(&slot.unwrap())).unwrap(), &fit(sample, Known::Nothing).unwrap());
        }
    });
}

#[test]
fn an_interpolator_from_some_values_serves_others() {
    with_cubic(|problem, basis, sample, batches, context| {
        let kernel = SteinKernel::new(Kernel::Gaussian { lengthscale: 1.0 }, Operator::First).unwrap();
        let (space, widths) = (&problem.space, [10, 3]);
        for count in [120, 50] {
            let knots_of = |sample| Knots::outward(count, sample, space, basis, context).unwrap();
            let kept = Interpolator::new(kernel, 1e-3, knots_of(&problem.sample), &widths, context).unwrap();
            let knots = knots_of(sample);
            let factored = Factored::new(&kernel, &knots, 1e-3, context).unwrap();
            let interpolants = factored.solve(knots.values.as_ref(), &widths, context).unwrap();
            let columns = crate::controls::KernelColumns { kernel, space, centres: &knots.points };
            let fresh = factored.held_out(&knots, &interpolants, sample, batches, &basis.and(&columns), context);
            assert_alike(&kept.fits(&widths, sample, batches, space, basis, context).unwrap().0, &fresh.unwrap());
        }
    });
}
