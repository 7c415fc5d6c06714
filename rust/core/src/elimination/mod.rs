//! Stein elimination: control variates for posteriors with a sparse structure, which the scores reveal.
//!
//! The [transport](crate::transport) changes the variables until they are nearly independent standard Gaussians, and carries the scores
//! along exactly. There, each Hermite polynomial has a control that nearly equals it, and an integrand's [expansion] in
//! a few of them is its control variate. A poor map costs gain, but adds no bias. `docs/how-it-works.md` derives it.

mod design;
mod edges;
mod expansion;
mod facing;
mod levels;
mod means;
mod scope;
mod sketch;
mod strand;
mod totals;
mod unreached;

pub(crate) use levels::{AnswerSeries, Inquiry, Question};
pub(crate) use strand::{Strand, Strands};
pub(crate) use totals::Totals;
pub(crate) use unreached::Subject;

use crate::sparse::{Bound, Growth};

struct Tuning {
    /// An expansion is a polynomial in the variables within this bound. Beyond the knee few draws say anything about it.
    variable_bound: Bound,
    /// The share of an integrand's variance at which its expansion stops growing.
    negligible_share: f64,
    /// The same for the local effects of a model with more coordinates than this, and for their events. They take
    /// nearly all of the time, and their errors are by then below a thousandth of their sd.
    many_coordinates: usize,
    negligible_local_share: f64,
    negligible_local_event_share: f64,
    /// An expansion that leaves more than this share is made of many small terms, and goes on until this stall.
    poor_share: f64,
    patient_stall: f64,
    /// An expansion gives up if so many more rounds like the last would leave it this many times behind another fit.
    hoped_rounds: i32,
    /// Its weight would be a thirtieth.
    hopeless_lag: f64,
    /// A value is spread if no variable has this share of its linear part, as at the points of a curve. What is left of
    /// it after a few rounds is many small terms. Seeking those on all draws would double the time, for a tenth of gain.
    spread_share: f32,
    expansions: Growth,
}

const TUNING: Tuning = Tuning {
    variable_bound: Bound { knee: 3.0, room: 3.0 },
    negligible_share: 1e-6,
    many_coordinates: 100,
    negligible_local_share: 3e-5,
    negligible_local_event_share: 5e-4,
    poor_share: 0.01,
    patient_stall: 0.9,
    hoped_rounds: 3,
    hopeless_lag: 3.0,
    spread_share: 0.6,
    expansions: Growth {
        most_terms: 96,
        draws_per_term: 12.0,
        candidates: 24,
        least_hint: 4.0,
        least_evidence: 10.0,
        stall: 0.7,
        most_rounds: 9,
    },
};
