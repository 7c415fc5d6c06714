//! The streaming estimator.

use serde::{Deserialize, Serialize};

use super::Buffer;
use super::basis::{Basis, Columns};
use super::folds::{Folds, MOST_BATCHES, MOST_FOLDS};
use super::witnesses::{MOST_WITNESSES, Witnesses};
use crate::check::PlainAverage;
use crate::context::Context;
use crate::controls::Degree;
use crate::data::{
    ColumnSummary, Frame, LEAST_DRAWS, Problem, RowSelection, Sample, Space, Table, require_matching_shapes,
};
use crate::error::{Error, Result};
use crate::estimators::{KernelChoice, Outcome};
use crate::fit::{allow_for_second_opinion, uncertainties};
use crate::linalg::Matrix;
use crate::report::{Estimate, Notes};
use crate::stored::{decode, encode};

/// Draws wait until there are this many, so that the sums do not depend on how they were pushed.
const BLOCK: usize = 1024;
const SIGNATURE: &[u8] = b"zerovar accumulator\0";
/// Raise it with any change to the fields of `Accumulator` or of its parts, and keep reading the older ones.
const FORMAT: u8 = 1;

/// ZV-CV, or low-rank SECF, on draws that are pushed as the sampler makes them.
///
/// It keeps the sums XᵀX and Xᵀf of the least-squares fit for a dozen stretches of the stream, and totals for about a
/// thousand batches. Without a kernel, the estimate is that of [`Zvcv`](crate::Zvcv) on all draws so far (Mira, Solgi
/// and Imparato, 2013). One accumulator follows one chain; [`merge`](Self::merge) those of several. A call that fails
/// changes nothing.
///
/// ```
/// # use zerovar::{Accumulator, Context};
/// # let draws = zerovar::internal::example_draws(3000, 2);
/// let scores = -&draws;
/// let squares = draws.map(|x| x * x);
/// let context = Context::default();
/// let mut first = Accumulator::new(2)?;
/// let mut second = Accumulator::new(2)?;
/// for start in (0..3000).step_by(100) {
///     let chain = if start < 1500 { &mut first } else { &mut second };
///     chain.push(&draws.rows(start, 100), &scores.rows(start, 100), &squares.rows(start, 100), &context)?;
/// }
/// first.merge(&second, &context)?;
/// assert_eq!(first.len(), 3000);
/// assert!((first.estimate(&context)?.mean[0] - 1.0).abs() < 1e-10);
/// # Ok::<(), zerovar::Error>(())
/// ```
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Accumulator {
    degree: Degree,
    columns: Option<Columns>,
    /// The draws, scores and values that are not in the sums yet; `None` before any shapes are known.
    waiting: Option<[Buffer; 3]>,
    sums: Option<Absorbed>,
}

/// Between this and its inverse, no control up to this order can overflow.
const ORDINARY: f64 = 1e12;
const HIGHEST_SAFE_ORDER: usize = 5;

/// In units that the first block set.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Absorbed {
    frame: Frame,
    summaries: Vec<ColumnSummary>,
    folds: Folds,
    witnesses: Witnesses,
    /// Whether the sums hold any draws of the accumulator's own chain.
    has_own: bool,
}

impl Accumulator {
    /// For polynomials up to `order`.
    pub fn new(order: usize) -> Result<Self> {
        Ok(Self { degree: Degree::full(order).checked()?, columns: None, waiting: None, sums: None })
    }

    /// For those polynomials and at most `rank` columns of a first-order Stein kernel.
    ///
    /// The whitening, the lengthscale and the columns come from `warm_up`, whose draws are not averaged. They should
    /// spread like the target. To follow several chains, clone the result.
    pub fn with_kernel(
        order: usize,
        warm_up: &Problem<'_>,
        kernel: KernelChoice,
        rank: usize,
        context: &Context,
    ) -> Result<Self> {
        warm_up.require_movement()?;
        if rank == 0 {
            return Err(Error::Input("`rank` is 0. Pass at least 1, or use no kernel.".into()));
        }
        let empty = Self::new(order)?;
        let rank = rank.min(warm_up.sample.len());
        empty.admit((warm_up.space.given_dimension(), 1), rank, context)?;
        Ok(Self { columns: Some(Columns::new(warm_up, kernel, rank, context)?), ..empty })
    }

    /// The number of draws so far.
    pub fn len(&self) -> usize {
        self.sums.as_ref().map_or(0, |sums| sums.folds.len()) + self.waiting.as_ref().map_or(0, |own| own[0].len())
    }

    /// Whether there are no draws yet.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds the chain's next draws, however many. For the draws' own means, pass them as `values` too.
    pub fn push(&mut self, draws: &dyn Table, scores: &dyn Table, values: &dyn Table, context: &Context) -> Result<()> {
        require_matching_shapes(draws, scores, Some(values))?;
        let len = draws.shape().0;
        let tables = [draws, scores, values];
        let waiting = self.room_for((draws.shape().1, values.shape().1), context)?;
        let mut is_extreme = false;
        for (table, name) in tables.into_iter().zip(["draws", "scores", "values"]).filter(|_| len > 0) {
            let size = |own: &ColumnSummary| own.mean.abs().max(if own.is_constant { 0.0 } else { own.scale });
            let is_ordinary = |size: f64| size == 0.0 || (ORDINARY.recip()..ORDINARY).contains(&size);
            is_extreme |= !ColumnSummary::of(table, name, &[len], None, context)?.iter().map(size).all(is_ordinary);
        }
        // A power overflows long before its base does.
        is_extreme |= self.degree.order > HIGHEST_SAFE_ORDER;
        let append = |own: &mut Self, rows: RowSelection<'_>| {
            let buffers = own.waiting.get_or_insert_with(|| waiting.clone());
            buffers.iter_mut().zip(tables).for_each(|(buffer, table)| buffer.extend(table, &rows));
        };
        let room = |own: &Self| BLOCK - own.waiting.as_ref().map_or(0, |buffers| buffers[0].len());
        if len < room(self) && !is_extreme {
            append(self, RowSelection::Run(0..len));
            return Ok(());
        }
        let mut next = self.clone();
        let mut start = 0;
        while len - start >= room(&next) {
            let end = start + room(&next);
            append(&mut next, RowSelection::Run(start..end));
            next.absorb(context)?;
            context.set_progress(end as f64 / len as f64);
            start = end;
        }
        append(&mut next, RowSelection::Run(start..len));
        if is_extreme {
            // A waiting draw that overflows would make every later call fail.
            next.clone().absorb(context)?;
        }
        *self = next;
        Ok(())
    }

    /// Adds the draws of `other`, as further chains. Later pushes continue this accumulator's own chain.
    pub fn merge(&mut self, other: &Self, context: &Context) -> Result<()> {
        if (self.degree, &self.columns) != (other.degree, &other.columns) {
            return Err(Error::Input(
                "`other` has another order or other kernel columns. Start both with the same options and warm-up."
                    .into(),
            ));
        }
        let mut other = other.clone();
        other.absorb(context)?;
        let Some(mut theirs) = other.sums else { return Ok(()) };
        let waiting = self.room_for((theirs.frame.axes.len(), theirs.summaries.len()), context)?;
        let Some(own) = &mut self.sums else {
            let mut witnesses = Witnesses::new(theirs.frame.axes.len());
            witnesses.merge(theirs.witnesses)?;
            self.sums = Some(Absorbed { witnesses, has_own: false, ..theirs });
            self.waiting.get_or_insert(waiting);
            return Ok(());
        };
        let basis = Basis { degree: self.degree, frame: &theirs.frame, columns: self.columns.as_ref() };
        let conversion = basis.conversion_to(&own.frame, context)?;
        own.witnesses.merge(theirs.witnesses)?;
        own.summaries.iter_mut().zip(&theirs.summaries).for_each(|(own, other)| own.allow_for(other));
        let change = |(own, other): (&ColumnSummary, &ColumnSummary)| {
            let slope = if other.is_constant { 0.0 } else { other.scale / own.scale };
            let mut shift = [other.mean];
            own.standardise(&mut shift);
            (slope, shift[0] + slope * other.remainder)
        };
        let (slopes, shifts): (Vec<_>, Vec<_>) = own.summaries.iter().zip(&theirs.summaries).map(change).unzip();
        theirs.folds.convert(conversion.as_ref(), (&slopes, &shifts));
        own.folds.merge(theirs.folds);
        Ok(())
    }

    /// The estimate from all draws so far, with the checks of the named methods.
    pub fn estimate(&self, context: &Context) -> Result<Estimate> {
        let mut whole = self.clone();
        whole.absorb(context)?;
        let len = whole.len();
        let dimension = whole.waiting.as_ref().map_or(0, |own| own[0].columns);
        let least = (self.degree.count(dimension) as usize + 2).max(LEAST_DRAWS);
        let Some(Absorbed { frame, mut summaries, folds, witnesses, .. }) = whole.sums.filter(|_| len >= least) else {
            return Err(Error::Input(format!(
                "There are {len} draws so far, but at least {least} are needed. Push more."
            )));
        };
        let (check, modes) = witnesses.run_checks(context)?;
        let batches = folds.batches();
        let nested = Basis { degree: self.degree, frame: &frame, columns: self.columns.as_ref() }.models()?;
        let fits = folds.fits(&nested, &batches, context)?;
        let mut uncertainties = uncertainties(&fits[0], &batches, context)?;
        fits[1..].iter().for_each(|other| allow_for_second_opinion(&mut uncertainties, &fits[0], other));

        // Reports are about the plain average, not about the first block's.
        let nothing = Matrix::zeros(1, summaries.len());
        let mut plain = folds.tally(&batches, |_| nothing.as_ref());
        let centres = plain.means(&batches);
        plain.recentre(&batches, &centres);
        summaries.iter_mut().zip(&centres).for_each(|(summary, centre)| summary.remainder += centre);
        let average = PlainAverage::of_tally((plain, &batches), None, &summaries, context)?;

        let means = fits[0].mean.iter().zip(centres).map(|(mean, centre)| mean - centre).collect();
        let method = match &self.columns {
            Some(own) => format!("streamed SECF of {}, {}, {} columns", self.degree, own.kernel, own.count()),
            None => format!("streamed ZV-CV of {}", self.degree),
        };
        let mut outcome = Outcome { means, uncertainties: Some(uncertainties), method, notes: Notes::default() };
        outcome.notes.add("controls", nested.models[0].width - 1);
        outcome.notes.add("chains", batches.chains.len());
        if self.columns.is_some() && modes > 1 {
            outcome.allow_for_modes(modes, &average.plain);
        }
        outcome.warn_of_the_scores(&check, &summaries, Some(&average));
        outcome.report(&summaries, len, Some(average), &Notes::default())
    }

    /// The whole state, for another process or for later. Every later release reads it.
    pub fn to_bytes(&self) -> Vec<u8> {
        let state = encode(self);
        [SIGNATURE, &[FORMAT], &crc32fast::hash(&state).to_le_bytes(), &state].concat()
    }

    /// The inverse of [`to_bytes`](Self::to_bytes). It notices damage, but is not for bytes that may have been forged.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        const DAMAGED: &str = "`bytes` is not a stored accumulator, or is damaged. Store it again.";
        match bytes.strip_prefix(SIGNATURE).and_then(|rest| rest.split_first_chunk::<5>()) {
            Some(([FORMAT, sum @ ..], state)) if crc32fast::hash(state).to_le_bytes() == *sum => decode(state, DAMAGED),
            Some(([format, ..], _)) if *format > FORMAT => {
                Err(Error::Input("`bytes` was stored by a later release. Upgrade zerovar.".into()))
            }
            _ => Err(Error::Input(DAMAGED.into())),
        }
    }

    /// Empty buffers for so many coordinates and integrands, if earlier draws and the budget allow those.
    fn room_for(&self, shape: (usize, usize), context: &Context) -> Result<[Buffer; 3]> {
        let earlier = self.waiting.as_ref().map(|[draws, _, values]| (draws.columns, values.columns));
        let expected = earlier.or(self.columns.as_ref().map(|own| (own.given_dimension, shape.1))).unwrap_or(shape);
        if shape.0 == 0 || shape.1 == 0 {
            return Err(Error::Input("`draws` or `values` has no columns. Give each at least one.".into()));
        }
        if shape != expected {
            return Err(Error::Input(format!(
                "`draws` and `values` have {} and {} columns, but {} and {} are expected after the earlier draws.",
                shape.0, shape.1, expected.0, expected.1
            )));
        }
        self.admit(shape, self.columns.as_ref().map_or(0, Columns::count), context)?;
        Ok([shape.0, shape.0, shape.1].map(Buffer::new))
    }

    fn admit(&self, (dimension, integrands): (usize, usize), rank: usize, context: &Context) -> Result<()> {
        let width = 1.0 + self.degree.count(dimension) + rank as f64;
        let sums = (2.0 * MOST_FOLDS as f64 * width + (2 * MOST_BATCHES + BLOCK) as f64) * (width + integrands as f64);
        // A call works on a copy, and an estimate solves on another.
        let numbers = 3.0 * (sums + 2.0 * dimension as f64 * (MOST_WITNESSES + 2 * BLOCK) as f64);
        context.admit(numbers, format!("A stream of {width:.0} controls"), "a lower `order` or `rank`")
    }

    /// Moves the waiting draws into the sums.
    fn absorb(&mut self, context: &Context) -> Result<()> {
        let Some(buffers) = self.waiting.as_mut().filter(|buffers| buffers[0].len() > 0) else { return Ok(()) };
        let len = buffers[0].len();
        let dimension = buffers[0].columns;
        let [draws, scores, values] = [buffers[0].table()?, buffers[1].table()?, buffers[2].table()?];
        let seen = ColumnSummary::of(&values, "values", &[len], None, context)?;
        let sums = self.sums.get_or_insert_with(|| {
            let space = Space::new(&draws, &scores, (0..dimension).collect());
            let frame = space.standardised(&Sample::part(&values, &seen, None)).frame();
            let witnesses = Witnesses::new(dimension);
            Absorbed { frame, summaries: seen.clone(), folds: Folds::default(), witnesses, has_own: false }
        });
        sums.summaries.iter_mut().zip(&seen).for_each(|(own, later)| own.allow_for(later));
        let basis = Basis { degree: self.degree, frame: &sums.frame, columns: self.columns.as_ref() };
        let rows = RowSelection::Run(0..len);
        let standardised = Sample::part(&values, &sums.summaries, None).values(&rows);
        sums.folds.add((basis.read((&draws, &scores), &rows)?.as_ref(), standardised.as_ref()), !sums.has_own)?;
        sums.witnesses.see([&buffers[0], &buffers[1]])?;
        sums.has_own = true;
        buffers.iter_mut().for_each(|buffer| buffer.entries.clear());
        context.advance(0.0)
    }
}
