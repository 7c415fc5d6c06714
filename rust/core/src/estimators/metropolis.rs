//! Control variates from a Metropolis–Hastings chain's proposals. Each integrand has controls of its own.

use rayon::prelude::*;

use super::linear::{Coefficients, Series};
use super::reporting::Outcome;
use crate::check::uncentred_controls;
use crate::context::Context;
use crate::controls::{Design, ProposalControl, Proposals};
use crate::data::{RowSelection, Sample, SingleColumn, Table, block_height, describe_row, read};
use crate::error::{Error, Result};
use crate::report::{Estimate, Notes, Warning};
use crate::split::blocks;

/// The move that was proposed from each draw.
#[derive(Clone, Copy)]
pub struct Moves<'a> {
    /// The integrands at the proposals.
    pub proposed_values: &'a dyn Table,
    /// The logarithms of the Metropolis–Hastings ratios.
    pub log_ratios: &'a [f64],
    /// The decisions.
    pub accepted: &'a [bool],
    /// The controls to use.
    pub kinds: &'a [ProposalControl],
    /// The integrands' means under the proposal distribution, for [`ProposalControl::Independent`].
    pub proposal_means: &'a [f64],
}

impl Coefficients {
    /// Controls from `moves`.
    #[doc(hidden)]
    pub fn metropolis(&self, series: Series<'_>, moves: Moves<'_>, context: &Context) -> Result<Estimate> {
        let (sample, notes) = series.sample(context)?;
        let starts: Vec<usize> = sample.chain_ranges().iter().map(|chain| chain.start).collect();
        moves.check(series, &sample, &starts, context)?;
        let fit_one = |j: usize| {
            let values = SingleColumn(series.values, j);
            let proposed = SingleColumn(moves.proposed_values, j);
            let Moves { log_ratios, accepted, kinds, .. } = moves;
            let proposal_mean = moves.proposal_means[j];
            let scale = sample.summaries[j].scale;
            let controls = Proposals {
                kinds,
                values: &values,
                proposed: &proposed,
                log_ratios,
                accepted,
                proposal_mean,
                starts: &starts,
                scale,
            };
            let own = sample.integrand(&values, j);
            let design = Design(vec![&controls]);
            let is_suspect = self.mcse && !uncentred_controls(&own, &design, sample.integrands(), context)?.is_empty();
            Ok((self.run(self.rule(None)?, &own, &design, "", context)?.0, is_suspect))
        };
        let fits: Vec<(Outcome, bool)> =
            (0..sample.integrands()).into_par_iter().map(fit_one).collect::<Result<_>>()?;

        let warning = Warning::reliability(
            "Some controls do not have mean zero on these draws, so the estimates may be wrong. Check `log_ratios`, \
             which must include the proposal densities, and that the chains have converged.",
        );
        let warnings = warning.about((0..fits.len()).filter(|&j| fits[j].1).collect()).into_iter().collect();
        let outcome = Outcome {
            means: fits.iter().map(|(outcome, _)| outcome.means[0]).collect(),
            uncertainties: fits.iter().map(|(outcome, _)| outcome.uncertainties.as_ref().map(|own| own[0])).collect(),
            method: self.describe(&format!("Metropolis controls {:?}", moves.kinds)),
            notes: Notes { diagnostics: Vec::new(), warnings },
        };
        outcome.report_on(&sample, &notes, context)
    }
}

impl Moves<'_> {
    /// Each draw must be what the move before it says: that catches rows that are out of step.
    fn check(&self, series: Series<'_>, sample: &Sample<'_>, starts: &[usize], context: &Context) -> Result<()> {
        let (len, width) = series.values.shape();
        if self.proposed_values.shape() != (len, width)
            || [self.log_ratios.len(), self.accepted.len()] != [len; 2]
            || self.proposal_means.len() != width
        {
            return Err(Error::Input(
                "`proposed_values`, `log_ratios` and `accepted` need the rows of `values`.".into(),
            ));
        }
        let needs_every_proposal = self.kinds.contains(&ProposalControl::Independent);
        for block in blocks(0..len, block_height(width)) {
            context.advance(0.0)?;
            let values = read(series.values, &RowSelection::Run(block.start..len.min(block.end + 1)));
            let proposed = read(self.proposed_values, &RowSelection::Run(block.clone()));
            for (i, row) in block.enumerate() {
                let refuse = |name: &str, fault: &str| {
                    Err(Error::Input(format!("`{name}` at {} {fault}.", describe_row(row, &series.chains()))))
                };
                let is_possible = self.log_ratios[row] != f64::NEG_INFINITY;
                let accepted = self.accepted[row];
                let expected = if accepted { proposed.row(i) } else { values.row(i) };
                let follows = |j: usize| {
                    (values[(i + 1, j)] - expected[j]).abs() <= 1e-5 * (sample.summaries[j].scale + expected[j].abs())
                };
                if self.log_ratios[row].is_nan() {
                    return refuse("log_ratios", "is NaN. Use -inf for a proposal outside the support");
                } else if (accepted && !is_possible) || (!accepted && self.log_ratios[row] > 1e-5) {
                    return refuse(
                        "accepted",
                        "contradicts `log_ratios`. Pass logarithms, and the move proposed from each row's own draw",
                    );
                } else if (is_possible || needs_every_proposal) && !proposed.row(i).is_all_finite() {
                    return refuse(
                        "proposed_values",
                        "is not finite. That is allowed only where `log_ratios` is -inf, and not for kind=\"independent\"",
                    );
                } else if row + 1 < len && starts.binary_search(&(row + 1)).is_err() && !(0..width).all(follows) {
                    return refuse(
                        "proposed_values",
                        "does not lead to the next row of `values`. Row t must be the move proposed from draw t, with no thinning",
                    );
                }
            }
        }
        Ok(())
    }
}
