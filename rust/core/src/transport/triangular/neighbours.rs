//! Which coordinates enter each other's scores.
//!
//! A score is an exact function of the draw, so its regression on the right coordinates leaves almost nothing. What is
//! left is screened against all draws and scores: by Stein's identity, its covariance with the score of a coordinate is
//! minus that coordinate's missing coefficient.

use rayon::prelude::*;

use crate::context::Context;
use crate::error::Result;
use crate::simd::inner_product;
use crate::sparse::{Basis, Bound, Column, Formula, Gram, Layout, Product, inner_products, strongest, winsorised};

struct Tuning {
    /// Up to this dimension every coordinate is screened in full.
    small_dimension: usize,
    /// Beyond it, so many are screened first, to find the coordinates that enter nearly all scores.
    scouts: usize,
    /// Screening grows as the square of the dimension. Beyond this one it is left out, if at most one in a hundred of so
    /// many further scouts finds a neighbour that is not popular.
    large_dimension: usize,
    further_scouts: usize,
    /// The most such popular coordinates.
    most_popular: usize,
    /// No one score may give a coordinate more evidence of being popular than this squared z-score.
    vote: f64,
    /// A score that the popular coordinates explain but for this share is not screened at all.
    explained: f64,
    rounds: usize,
    /// The coordinates that one round of screening tries.
    candidates: usize,
    most_parents: usize,
    most_scales: usize,
    /// What a squared z-score must exceed, beyond the 2 log d that chance gives.
    margin: f64,
    /// So many scores are screened in one matrix product.
    batch: usize,
}

const TUNING: Tuning = Tuning {
    small_dimension: 256,
    scouts: 64,
    large_dimension: 4096,
    further_scouts: 512,
    most_popular: 40,
    vote: 12.0,
    explained: 0.01,
    rounds: 4,
    candidates: 12,
    most_parents: 40,
    most_scales: 3,
    margin: 10.0,
    batch: 16,
};

/// What one score depends on.
#[derive(Clone, Default)]
pub(super) struct Neighbours {
    pub linear: Vec<usize>,
    /// The coordinates that multiply others.
    pub scales: Vec<usize>,
}

pub(super) struct Structure {
    pub neighbours: Vec<Neighbours>,
    /// The coordinates that enter many scores, if only weakly; the most popular first.
    pub popular: Vec<usize>,
    /// Whether their edges were not all sought.
    pub has_implicit_edges: bool,
}

pub(super) fn find(layout: &Layout, draws: &[Column], scores: &[Column], context: &Context) -> Result<Structure> {
    let dimension = draws.len();
    let len = layout.first().len;
    let screened = |column: &Column| winsorised(&layout.weighted(&column[..len]), layout.first().weight);
    let search = Search { layout, draws, scores, probes: draws.par_iter().chain(scores).map(screened).collect() };
    let all: Vec<usize> = (0..dimension).collect();
    if dimension <= TUNING.small_dimension {
        let neighbours = search.poll(&all, context)?.0;
        let popular = often_chosen(&neighbours);
        return Ok(Structure { neighbours, popular, has_implicit_edges: false });
    }
    let mut scouts = all.clone();
    fastrand::Rng::with_seed(0).shuffle(&mut scouts);
    let popular = search.poll(&scouts[..TUNING.scouts], context)?.1;
    let run_all = |own: &[usize], explained: f64| {
        let run = |batch: &[usize]| {
            context.advance(0.0)?;
            Ok(search.run(batch, &popular, layout.screening_len(dimension), explained).0)
        };
        own.par_chunks(TUNING.batch).map(run).collect::<Result<Vec<_>>>().map(|found| found.concat())
    };
    if dimension > TUNING.large_dimension {
        let has_own = |found: &&Neighbours| found.linear.iter().chain(&found.scales).any(|k| !popular.contains(k));
        let further = run_all(&scouts[TUNING.scouts..][..TUNING.further_scouts], TUNING.explained)?;
        if 100 * further.iter().filter(has_own).count() <= further.len() {
            let is_usual = |k: &usize| 2 * further.iter().filter(|own| own.scales.contains(k)).count() > further.len();
            let scales: Vec<usize> = popular.iter().copied().filter(is_usual).collect();
            let mut neighbours = run_all(&all, f64::INFINITY)?;
            neighbours.iter_mut().for_each(|found| found.scales.clone_from(&scales));
            for (&own, found) in popular.iter().zip(run_all(&popular, TUNING.explained)?) {
                neighbours[own] = found;
            }
            return Ok(Structure { neighbours, popular, has_implicit_edges: true });
        }
    }
    let neighbours = run_all(&all, TUNING.explained)?;
    Ok(Structure { neighbours, popular, has_implicit_edges: true })
}

/// The coordinates that far more scores depend on than is usual.
fn often_chosen(neighbours: &[Neighbours]) -> Vec<usize> {
    let mut counts = vec![0_usize; neighbours.len()];
    for found in neighbours {
        let scales = found.scales.iter().filter(|scale| !found.linear.contains(scale));
        found.linear.iter().chain(scales).for_each(|&k| counts[k] += 1);
    }
    let median = *counts.clone().select_nth_unstable(counts.len() / 2).1;
    let often = counts.iter().zip(0..).filter(|&(&count, _)| count >= 3 + 2 * median);
    strongest(often.map(|(&count, k)| (count as f64, k)).collect(), TUNING.most_popular)
}

struct Search<'a> {
    layout: &'a Layout,
    draws: &'a [Column],
    scores: &'a [Column],
    /// Every coordinate and then every score, weighted and standardised.
    probes: Vec<Column>,
}

/// One score's regression so far.
struct Regression {
    own: usize,
    parents: Vec<usize>,
    /// The part that the coordinates explain, unweighted.
    fitted: Column,
    residual: Column,
    share_left: f64,
}

/// For each coordinate, the summed evidence that it enters scores linearly, and as a scale.
type Votes = Vec<[f64; 2]>;

impl Search<'_> {
    /// The neighbours of `voters`, and the coordinates that are popular among them.
    fn poll(&self, voters: &[usize], context: &Context) -> Result<(Vec<Neighbours>, Vec<usize>)> {
        let run = |batch: &[usize]| context.advance(0.0).map(|()| self.run(batch, &[], self.layout.first().len, 0.0));
        let parts: Vec<(Vec<Neighbours>, Votes)> = voters.par_chunks(TUNING.batch).map(run).collect::<Result<_>>()?;
        let count = voters.len() as f64;
        let total = |k: usize, kind: usize| parts.iter().map(|(_, votes)| votes[k][kind]).sum::<f64>();
        let evidence = (0..self.draws.len()).map(|k| (total(k, 0).max(total(k, 1)), k));
        let popular = evidence.filter(|&(votes, _)| votes > 1.3 * count + 5.0 * (2.0 * count).sqrt()).collect();
        Ok((parts.into_iter().flat_map(|(found, _)| found).collect(), strongest(popular, TUNING.most_popular)))
    }

    /// Screens on `len` slots the scores of `batch` of which more than the share `explained` is left.
    fn run(&self, batch: &[usize], popular: &[usize], len: usize, explained: f64) -> (Vec<Neighbours>, Votes) {
        let dimension = self.draws.len();
        let least_evidence = self.least_evidence();
        let is_open = |fit: &Regression| fit.share_left > explained.max(1e-9);
        let mut fits: Vec<Regression> = batch.iter().map(|&own| self.regress(own, &[], popular)).collect();
        let mut votes: Votes = vec![[0.0; 2]; dimension];
        let mut growing: Vec<usize> = (0..fits.len()).filter(|&i| is_open(&fits[i])).collect();
        for round in 1..=TUNING.rounds {
            let residuals: Vec<Column> = growing.iter().map(|&i| self.winsorise(&fits[i].residual)).collect();
            let evidence = self.evidence(&residuals, &self.probes, len);
            let mut still_growing = Vec::new();
            for (&i, evidence) in growing.iter().zip(evidence.chunks(2 * dimension)) {
                let hints = evidence.iter().enumerate().map(|(k, &hint)| (hint, k % dimension));
                let is_worthy = |&(hint, k): &(f64, usize)| {
                    hint > least_evidence / 2.0 && k != fits[i].own && !fits[i].parents.contains(&k)
                };
                let candidates = strongest(hints.filter(is_worthy).collect(), TUNING.candidates);
                let known = fits[i].parents.len();
                if !candidates.is_empty() {
                    fits[i] = self.regress(fits[i].own, &fits[i].parents, &candidates);
                }
                if fits[i].parents.len() > known && is_open(&fits[i]) && round < TUNING.rounds {
                    still_growing.push(i);
                } else {
                    votes.iter_mut().zip(evidence).for_each(|(vote, hint)| vote[0] += hint.min(TUNING.vote));
                }
            }
            growing = still_growing;
        }
        fits.iter().flat_map(|fit| &fit.parents).for_each(|&k| votes[k][0] += TUNING.vote);

        let open: Vec<usize> = (0..fits.len()).filter(|&i| is_open(&fits[i])).collect();
        let carriers: Vec<Column> = open.iter().flat_map(|&i| self.scale_carriers(&fits[i])).collect();
        let evidence = self.evidence(&carriers, &self.probes[..dimension], len);
        let mut found: Vec<_> =
            fits.iter().map(|fit| Neighbours { linear: fit.parents.clone(), scales: Vec::new() }).collect();
        for ((&i, evidence), carriers) in open.iter().zip(evidence.chunks(2 * dimension)).zip(carriers.chunks(2)) {
            let others = || (0..dimension).filter(|&k| k != fits[i].own);
            others().for_each(|k| votes[k][1] += evidence[k].min(TUNING.vote));
            for (carrier, evidence) in carriers.iter().zip(evidence.chunks(dimension)) {
                let clear = others().map(|k| (evidence[k], k)).filter(|&(hint, _)| hint > least_evidence);
                found[i].scales.extend(self.scales(
                    fits[i].own,
                    carrier,
                    &strongest(clear.collect(), TUNING.candidates),
                ));
            }
            found[i].scales.sort_unstable();
            found[i].scales.dedup();
        }
        (found, votes)
    }

    fn least_evidence(&self) -> f64 {
        2.0 * (self.draws.len() as f64).ln() + TUNING.margin
    }

    fn winsorise(&self, column: &[f32]) -> Column {
        winsorised(column, self.layout.first().weight)
    }

    /// The squared z-score of each of `columns` against each of `probes`.
    fn evidence(&self, columns: &[Column], probes: &[Column], len: usize) -> Vec<f64> {
        let tier = self.layout.first();
        let left: Vec<&[f32]> = columns.iter().map(|column| &**column).collect();
        let mut sums = inner_products(&left, &probes.iter().map(|probe| &**probe).collect::<Vec<_>>(), len);
        for (column, sums) in left.iter().zip(sums.chunks_mut(probes.len())) {
            let noise = inner_product(&column[..len], column) * tier.weight / tier.effective + 1e-30;
            sums.iter_mut().for_each(|sum| *sum = *sum * *sum / noise);
        }
        sums
    }

    /// The residual times the coordinate's own distance from its conditional mean, and times the coordinate.
    fn scale_carriers(&self, fit: &Regression) -> [Column; 2] {
        let residual = self.winsorise(&fit.residual);
        [&fit.fitted, &self.draws[fit.own]]
            .map(|factor| self.winsorise(&Formula::from(Product::of(&residual).times(factor)).column(residual.len())))
    }

    /// Those of `candidates` that explain a `carrier` of the score of `own`. Effects hint at their scale, but add nothing.
    fn scales(&self, own: usize, carrier: &[f32], candidates: &[usize]) -> Vec<usize> {
        if candidates.is_empty() {
            return Vec::new();
        }
        let tier = self.layout.first();
        let probes = [own].into_iter().chain(candidates.iter().copied()).map(|k| &*self.probes[k]);
        let columns = [&*self.layout.roots].into_iter().chain(probes).chain([carrier]);
        let formulas: Vec<Formula<'_>> = columns.map(|column| Product::of(column).into()).collect();
        // A product of residuals has heavier tails than a residual.
        let least_share = 1.5 * self.least_evidence() / tier.effective;
        let fit = Gram::of(&formulas, tier.len).select(2, least_share, 2 + TUNING.most_scales);
        fit.terms.iter().filter_map(|term| term.checked_sub(2)).map(|k| candidates[k]).collect()
    }

    /// Regresses a score on a cubic in its own coordinate, on its `parents`, and on the best of `candidates`.
    fn regress(&self, own: usize, parents: &[usize], candidates: &[usize]) -> Regression {
        const OWN_TERMS: usize = 4;
        let tier = self.layout.first();
        let x = &self.draws[own][..tier.len];
        let bounded = Basis::bounded(x, Bound { knee: 3.0, room: 2.0 });
        let tried: Vec<usize> = parents.iter().chain(candidates).copied().filter(|&k| k != own).collect();
        let columns: Vec<&[f32]> =
            [x, bounded.power(2), bounded.power(3)].into_iter().chain(tried.iter().map(|&k| &*self.draws[k])).collect();
        let roots = Product::of(&self.layout.roots);
        let mut formulas: Vec<Formula<'_>> = vec![roots.into()];
        formulas.extend(columns.iter().map(|column| roots.times(column).into()));
        formulas.push(roots.times(&self.scores[own]).into());
        let gram = Gram::of(&formulas, tier.len);
        let least_share = self.least_evidence() / tier.effective;
        let fit = gram.select(OWN_TERMS + parents.len(), least_share, OWN_TERMS + TUNING.most_parents);

        let mut residual = formulas[formulas.len() - 1].column(tier.len);
        let mut fitted = Column::zeros(tier.len);
        for (&term, &coefficient) in fit.terms.iter().zip(&fit.coefficients) {
            formulas[term].add_to(-coefficient, &mut residual);
            if term > 0 {
                Formula::from(Product::of(columns[term - 1])).add_to(coefficient, &mut fitted);
            }
        }
        let parents = fit.terms.iter().filter_map(|term| term.checked_sub(OWN_TERMS)).map(|k| tried[k]).collect();
        let share_left = inner_product(&residual, &residual) / gram.loss();
        Regression { own, parents, fitted, residual, share_left }
    }
}
