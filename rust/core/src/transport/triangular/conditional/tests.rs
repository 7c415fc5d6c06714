use super::*;
use crate::sparse::Layout;
use crate::transport::triangular::GROWTH;
use crate::transport::triangular::parent::{Levelling, Parent};

/// Eliminates x, whose one candidate is z. Each row is x, z and their scores.
fn eliminated(rows: &[[f64; 4]], how: impl Fn(&Conditional<'_>) -> Eliminated) -> Vec<[f64; 3]> {
    let layout = Layout::new(rows.len(), None);
    let [x, z, score, of_z] = [0, 1, 2, 3].map(|k| layout.arrange(&rows.iter().map(|row| row[k]).collect::<Vec<_>>()));
    let ones = layout.arrange(&vec![1.0; rows.len()]);
    let parent = Parent::new(&z, &layout, Levelling::AtKnee);
    let candidates = Candidates { layout: &layout, parents: &[&parent], ones: &ones };
    let new = how(&Conditional { x: &x, score: &score, candidates, pool: &[], new_parent: 1.0 });
    let in_order = |&slot: &usize| [new.y[slot], new.score[slot], of_z[slot] + new.updates[0].1[slot]].map(f64::from);
    layout.slots.iter().map(in_order).collect()
}

#[test]
fn steins_identity_outlasts_a_poor_fit() {
    // z is standard Gaussian, and x − z²/2 is the logarithm of a Gamma(4) variable.
    // The score of z jumps where the shape's guard sets in, so the rule is only of first order along z.
    let grid = (0..125 * 8000).map(|k| (f64::from(k / 8000) * 0.08 - 6.0, f64::from(k % 8000) * 0.0015 - 6.0));
    let (rows, masses): (Vec<[f64; 4]>, Vec<f64>) = grid
        .map(|(u, z)| {
            let pull = 4.0 - u.exp();
            ([u + z * z / 2.0, z, pull, -z - z * pull], (4.0 * u - u.exp() - z * z / 2.0).exp())
        })
        .unzip();
    let warped = Monomial::of(0);
    let terms: Vec<Term> =
        ROLES.iter().flat_map(|&role| [Monomial::ONE, warped].map(|monomial| Term { role, monomial })).collect();
    let coefficients = [0.3, -0.9, 0.2, 0.5, 0.2, -0.3, 0.1, 0.2].map(|coefficient| [coefficient; FOLDS]);
    let fitted = Fitted { terms, coefficients: coefficients.into() };
    let new = eliminated(&rows, |own| fitted.forward(own.candidates, own.x, own.score));
    let mean = |term: &dyn Fn(f64, [f64; 3]) -> f64| {
        (0..rows.len()).map(|k| masses[k] * term(rows[k][1], new[k])).sum::<f64>() / masses.iter().sum::<f64>()
    };
    // The fit is poor: neither score is near that of a standard Gaussian.
    assert!(mean(&|_, [y, along_y, _]| (y + along_y).powi(2)) > 1.0);
    assert!(mean(&|z, [_, _, along_z]| (z + along_z).powi(2)) > 0.5);
    // E[∂g + g t] = 0 for g = sin(y + 2z) along both, and for g = sin 2z of the remaining coordinate alone.
    let identities = [
        mean(&|z, [y, along_y, _]| (y + 2.0 * z).cos() + (y + 2.0 * z).sin() * along_y),
        mean(&|z, [y, _, along_z]| 2.0 * (y + 2.0 * z).cos() + (y + 2.0 * z).sin() * along_z),
        mean(&|z, [_, _, along_z]| 2.0 * (2.0 * z).cos() + (2.0 * z).sin() * along_z),
    ];
    assert!(identities.iter().all(|identity| identity.abs() < 1e-4), "{identities:?}");
}

#[test]
fn a_gaussian_is_left_with_its_marginal_score() {
    let draws = crate::internal::example_draws(500, 2);
    let row = |k: usize| {
        let z = draws[(k, 0)];
        let noise = draws[(k, 1)];
        [0.8 * z + 0.6 * noise, z, -noise / 0.6, -z + 0.8 * noise / 0.6]
    };
    let rows: Vec<[f64; 4]> = (0..500).map(row).collect();
    let new = eliminated(&rows, |conditional| conditional.eliminate(GROWTH, 1e-8).1);
    for (k, [y, along_y, along_z]) in new.into_iter().enumerate() {
        let misses = [y - draws[(k, 1)], y + along_y, rows[k][1] + along_z];
        assert!(misses.iter().all(|miss| miss.abs() < 2e-5), "{misses:?}");
    }
}

/// The held-out misfit of the first of some standard `columns`, which has this `score`, given the others.
fn misfit_given(columns: &[Vec<f64>], score: &[f64]) -> f64 {
    let layout = Layout::new(score.len(), None);
    let sd = (columns[0].iter().map(|x| x * x).sum::<f64>() / score.len() as f64).sqrt();
    let x = layout.arrange(&Vec::from_iter(columns[0].iter().map(|x| x / sd)));
    let score = layout.arrange(&Vec::from_iter(score.iter().map(|score| score * sd)));
    let parents: Vec<Parent> =
        columns[1..].iter().map(|own| Parent::new(&layout.arrange(own), &layout, Levelling::AtKnee)).collect();
    let (parents, ones) = (Vec::from_iter(&parents), Column::ones(layout.len()));
    let candidates = Candidates { layout: &layout, parents: &parents, ones: &ones };
    let Eliminated { mut y, score, .. } =
        Conditional { x: &x, score: &score, candidates, pool: &[], new_parent: 1.0 }.eliminate(GROWTH, 1e-8).1;
    y.add(1.0, &score);
    layout.variance(&layout.weighted(&y))
}

/// The median and the worst misfit of an effect with a correlated partner, over scales that vary more and more.
fn misfits_of_partners() -> [f64; 2] {
    let noise = crate::internal::example_draws(4000, 5);
    let misfit = |k: usize| {
        let (spread, mut columns, mut scores) = (0.2 + 0.02 * k as f64, vec![Vec::new(); 5], Vec::new());
        for row in noise.row_iter() {
            let [z, own, other, angle, partner] = std::array::from_fn(|j| row[(j + k) % 5]);
            let (sd, angle) = ((spread * own).exp(), 0.8 + spread * angle);
            let (mean, sd) = (sd * angle.tanh() * partner, sd / angle.cosh());
            let draw = [mean + sd * z, own, other, (angle - 0.8) / spread, partner * (spread * other).exp()];
            columns.iter_mut().zip(draw).for_each(|(column, entry)| column.push(entry));
            scores.push(-z / sd);
        }
        misfit_given(&columns, &scores)
    };
    let mut misfits: Vec<f64> = (0..20).map(misfit).collect();
    misfits.sort_by(f64::total_cmp);
    [misfits[10], misfits[19]]
}

#[test]
fn scales_that_vary_widely_are_not_taken_for_heavy_tails() {
    let [median, worst] = misfits_of_partners();
    assert!(median < 0.1 && worst < 1.0, "{median} {worst}");
}

#[test]
fn a_skewed_coordinate_gets_its_shape_from_few_draws() {
    let noise = crate::internal::example_draws(1000, 1);
    // x = sinh(asinh z + 0.4), whose density has the slope below.
    let (x, score): (Vec<f64>, Vec<f64>) = noise
        .iter()
        .map(|&z| {
            let x = (z.asinh() + 0.4).sinh();
            (x, (z / z.hypot(1.0) - z * z.hypot(1.0)) / x.hypot(1.0) - x / (1.0 + x * x))
        })
        .unzip();
    assert!(misfit_given(&[x], &score) < 0.05);
}
