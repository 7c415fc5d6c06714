//! Each integrand less its control variate.

use rayon::prelude::*;

use super::expansion::{Expansion, Form};
use super::facing::{Facing, LEAST_FOR_MOMENTS};
use super::scope::Scope;
use super::sketch::Sketch;
use super::strand::{Strand, waves};
use super::totals::{Reduced, Totals};
use crate::context::Context;
use crate::data::Sample;
use crate::error::Result;
use crate::sparse::Column;

/// Beyond an edge, a product grows so much faster than its factors.
const PRODUCT_REACH: f64 = 2.5;

impl Strand {
    /// Adds the integrands of `sample` to `totals`. The last ones are made of these pairs of the earlier ones.
    ///
    /// For each, the best of its `rivals` leaves that share of its variance.
    pub fn add_means(
        &self,
        sample: &Sample<'_>,
        products: &[[usize; 2]],
        rivals: &[f64],
        totals: &mut Totals<'_>,
        context: &Context,
    ) -> Result<()> {
        let integrands: Vec<usize> = (0..sample.integrands()).collect();
        let (simple, made) = integrands.split_at(integrands.len() - products.len());
        let mut sketches: Vec<Sketch> = Vec::new();
        totals.begin(self);
        for wave in waves(simple).chain(waves(made)) {
            let fit = |batch: &&[usize]| {
                let targets = self.targets(sample, batch);
                let own = if batch[0] < simple.len() { Sketch::all(self, &targets) } else { Vec::new() };
                let reduce = |(index, (&j, target)): (usize, (&usize, &Column))| {
                    context.advance(self.layout().flops())?;
                    Ok(match j.checked_sub(simple.len()).map(|product| products[product]) {
                        None => self.reduce(target, &[&own[index]], true, rivals[j]),
                        Some([a, b]) if a == b => self.reduce(target, &[&sketches[a]], false, rivals[j]),
                        Some([a, b]) => self.reduce(target, &[&sketches[a], &sketches[b]], false, rivals[j]),
                    })
                };
                let reduced: Vec<Reduced> =
                    batch.iter().zip(&targets).enumerate().map(reduce).collect::<Result<_>>()?;
                Ok((own, reduced))
            };
            let fitted: Vec<_> = wave.par_iter().with_max_len(1).map(fit).collect::<Result<_>>()?;
            for (batch, (own, reduced)) in wave.into_iter().zip(fitted) {
                sketches.extend(own.into_iter().filter(|_| !products.is_empty()));
                batch.iter().zip(reduced).for_each(|(&j, reduced)| totals.add(j, reduced));
            }
        }
        Ok(())
    }

    /// Expands a `target` with these `sketches`: its own if it `is_simple`, and otherwise those of its factors.
    fn reduce(&self, target: &[f32], sketches: &[&Sketch], is_simple: bool, rival: f64) -> Reduced {
        let facing = (sketches.len() == 1).then(|| Facing::new(&self.transport, sketches[0], LEAST_FOR_MOMENTS));
        let Facing { scope, linear, .. } = facing.flatten().unwrap_or_else(|| {
            let (mut scope, directions) = Scope::around(&self.transport, sketches);
            directions.iter().for_each(|direction| scope.add_index(direction));
            let index =
                Some(scope.axes.len() - 1).filter(|&last| sketches[0].is_diffuse && scope.axes[last].is_derived());
            let linear =
                index.map_or_else(|| directions[0].iter().map(|&(axis, _)| axis).collect(), |index| vec![index]);
            Facing { scope, linear }
        });
        let start = if is_simple { linear } else { Vec::new() };
        let expanded = Expansion::fit(&scope, target, Form::Controls, &start, self.aim_against(sketches[0], rival));
        let (reduced, conditional) = scope.reduce(target, &expanded);
        let value = |slot: usize| f64::from(conditional[slot] / self.layout().roots[slot]);
        let missed = self.missed(reduced.mean, value, value);
        let levelling = expanded.levelling_bias(self.layout().last().effective / self.share());
        Reduced {
            missed: levelling.hypot(if is_simple { missed } else { PRODUCT_REACH * missed }),
            conditional: self.marginal().map(|_| conditional),
            ..reduced
        }
    }
}
