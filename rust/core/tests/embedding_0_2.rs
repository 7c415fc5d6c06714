//! What release 0.2.0 added to the crate, as another program sees it. Its calls must stay as they are.

use zerovar::nalgebra::DMatrix;
use zerovar::{Auto, Context, Effort, Error, Estimate, Inputs, Problem, Result, Shrinkage, Summary, Zvcv};

/// The mean, the sd, and the quantiles at `PROBS`, of the logarithm of a Gamma(2) variable.
const MEAN: f64 = 0.422_784_335_098_467;
const SD: f64 = 0.803_077_870_974_058;
const QUANTILES: [f64; 2] = [0.990_520_093_105, -0.039_490_835_994];
const PROBS: [f64; 2] = [0.75, 0.25];

fn log_gamma(rows: usize) -> (DMatrix<f64>, DMatrix<f64>) {
    let mut rng = fastrand::Rng::with_seed(0);
    let gamma = DMatrix::from_fn(rows, 2, |_, _| -(rng.f64() * rng.f64()).ln());
    (gamma.map(f64::ln), gamma.map(|own| 2.0 - own))
}

fn require_gain(estimate: &Estimate, truth: f64) {
    assert_eq!(estimate.mean.len(), 2);
    for j in 0..2 {
        assert!((estimate.mean[j] - truth).abs() < 5.0 * estimate.mcse[j], "{estimate:?}");
        assert!(estimate.mcse[j] < estimate.plain_mcse[j] / 2.0, "{estimate:?}");
    }
}

#[test]
fn every_effort_beats_the_plain_average() -> Result<()> {
    let (draws, scores) = log_gamma(600);
    let context = Context::default();
    let problem = Problem::new(Inputs::new(&draws, &scores), &context)?;
    assert_eq!(Auto::default().effort, Effort::default());
    for effort in [Effort::Low, Effort::Medium, Effort::High] {
        let mut auto = Auto::default();
        auto.effort = effort;
        require_gain(&auto.clone().estimate(&problem, &context)?, MEAN);
    }
    Ok(())
}

#[test]
fn the_summary_has_every_column_in_the_order_asked() -> Result<()> {
    let (draws, scores) = log_gamma(2000);
    let context = Context::default();
    let problem = Problem::new(Inputs::new(&draws, &scores).with_chains(&[1000, 1000]), &context)?;
    let summary: Summary = Auto::default().summary(&problem, &PROBS, &context)?;
    let Summary { mean, sd, quantiles, ess_bulk, ess_tail, r_hat, .. } = summary.clone();
    require_gain(&mean, MEAN);
    require_gain(&sd, SD);
    assert_eq!(quantiles.len(), PROBS.len());
    for (quantile, truth) in quantiles.iter().zip(QUANTILES) {
        require_gain(quantile, truth);
    }
    let checks: [Vec<f64>; 3] = [ess_bulk, ess_tail, r_hat];
    assert!(checks[0][1] > 1000.0 && checks[1][1] > 1000.0 && (checks[2][1] - 1.0).abs() < 0.01, "{summary:?}");
    assert!(matches!(Auto::default().summary(&problem, &[1.5], &context), Err(Error::Input(_))));
    Ok(())
}

#[test]
fn wrong_scores_give_the_plain_summary_and_a_warning_by_name() -> Result<()> {
    let (draws, mut scores) = log_gamma(1000);
    scores.column_mut(1).neg_mut();
    let context = Context::default();
    let names = ["shape".to_string(), "rate".to_string()];
    let inputs = || Inputs::new(&draws, &scores);
    let problem = Problem::new(inputs().with_coordinate_names(&names), &context)?;
    let Summary { mean, sd, quantiles, .. } = Auto::default().summary(&problem, &[0.5], &context)?;
    assert!([&mean, &sd, &quantiles[0]].iter().all(|column| column.mean == column.plain_mean));
    assert!(mean.notes.warnings.iter().any(|warning| warning.about_scores && warning.message.contains("rate")));
    assert!(matches!(Problem::new(inputs().with_coordinate_names(&names[..1]), &context), Err(Error::Input(_))));
    Ok(())
}

#[test]
fn an_elastic_net_that_is_all_lasso_is_the_lasso() -> Result<()> {
    let (draws, scores) = log_gamma(400);
    let context = Context::default();
    let problem = Problem::new(Inputs::new(&draws, &scores), &context)?;
    let mean_with = |penalty, l1_ratio| {
        let mut method = Zvcv::default();
        method.coefficients.penalty = Some(penalty);
        method.coefficients.l1_ratio = l1_ratio;
        method.estimate(&problem, &context).map(|estimate| estimate.mean[0])
    };
    assert!((mean_with(Shrinkage::ElasticNet, 1.0)? - mean_with(Shrinkage::Lasso, 0.5)?).abs() < 1e-9);
    Ok(())
}
