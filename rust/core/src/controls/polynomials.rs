//! Stein polynomials Δp + ∇p·s (Mira, Solgi and Imparato, 2013).
//!
//! The p are products of Hermite polynomials. They span what monomials span, but are far less collinear.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Controls, Kind, Recipe};
use crate::data::{RowSelection, Space};
use crate::error::{Error, Result};
use crate::linalg::{ReborrowMut, ViewMut, column, column_mut, scale_rows, with_scratch};
use crate::simd::vectorised;

/// Beyond this the Hermite polynomials of typical draws overflow.
const HIGHEST_ORDER: usize = 50;

/// A set of polynomials.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Degree {
    /// The highest total power.
    pub order: usize,
    /// The number of leading coordinates that may multiply others. A term has at most one coordinate that is not
    /// such a hub, so with none there are no cross terms. In a hierarchical model the scales make good hubs.
    pub hubs: usize,
}

impl Degree {
    /// All polynomials up to `order`.
    pub const fn full(order: usize) -> Self {
        Self { order, hubs: usize::MAX }
    }

    /// Only those whose cross terms involve the first `hubs` coordinates.
    #[must_use]
    pub const fn with_hubs(self, hubs: usize) -> Self {
        Self { hubs, ..self }
    }

    /// This set, unless its order is too high to compute with.
    pub(crate) fn checked(self) -> Result<Self> {
        if self.order <= HIGHEST_ORDER {
            return Ok(self);
        }
        Err(Error::Input(format!("`order` is {}, but must be an integer from 0 to {HIGHEST_ORDER}.", self.order)))
    }

    /// The number of controls, as a float since it can be astronomical.
    pub(crate) fn count(self, dimension: usize) -> f64 {
        let choose = |a: usize, b: usize| (1..=a).fold(1.0, |count, k| count * (b + k) as f64 / k as f64).round();
        let hubs = self.hubs.min(dimension);
        let with_another = self.order.checked_sub(1).map_or(0.0, |lower| choose(lower, hubs + 1));
        choose(self.order, hubs) - 1.0 + (dimension - hubs) as f64 * with_another
    }

    /// Whether this set's controls are the first ones of `other`.
    pub(crate) fn is_prefix_of(self, other: Self) -> bool {
        self.order <= other.order
            && (self.order < 2 || self.hubs == other.hubs || (self.order == 2 && self.hubs < other.hubs))
    }
}

impl fmt::Display for Degree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "order {}", self.order)?;
        match self.hubs {
            _ if self.order < 2 => Ok(()),
            usize::MAX => Ok(()),
            0 => write!(f, " without cross terms"),
            1 => write!(f, " with the cross terms of 1 coordinate"),
            hubs => write!(f, " with the cross terms of {hubs} coordinates"),
        }
    }
}

/// A Hermite polynomial of one coordinate, or the product of two earlier terms with no coordinate in common.
#[derive(Clone, Copy)]
enum Term {
    Power { coordinate: usize, power: usize },
    Product { early: usize, last: usize },
}

/// Controls in order of degree, with the pure powers first within each degree.
pub(crate) struct Polynomials<'a> {
    space: Space<'a>,
    degree: Degree,
    terms: Vec<Term>,
    /// The number of terms below the highest degree, whose values later terms need.
    factors: usize,
    /// The weight of each coordinate in the operator.
    metric: Vec<f64>,
}

impl<'a> Polynomials<'a> {
    /// With the operator of `space`'s own coordinates.
    pub fn new(space: Space<'a>, degree: Degree) -> Self {
        let metric = vec![1.0; space.dimension()];
        Self::with_metric(space, degree, metric)
    }

    pub(super) fn with_metric(space: Space<'a>, degree: Degree, metric: Vec<f64>) -> Self {
        let dimension = space.dimension();
        let mut terms = Vec::new();
        let mut starts = vec![0];
        let mut last_coordinates: Vec<usize> = Vec::new();
        for order in 1..=if dimension == 0 { 0 } else { degree.order } {
            terms.extend((0..dimension).map(|coordinate| Term::Power { coordinate, power: order }));
            last_coordinates.extend(0..dimension);
            for power in 1..order {
                for early in starts[order - power - 1]..starts[order - power] {
                    let last = last_coordinates[early];
                    let later = last + 1..if last < degree.hubs { dimension } else { 0 };
                    terms.extend(later.clone().map(|j| Term::Product { early, last: starts[power - 1] + j }));
                    last_coordinates.extend(later);
                }
            }
            starts.push(terms.len());
        }
        Self { space, degree, terms, factors: starts[starts.len().saturating_sub(2)], metric }
    }

    /// With the operator of the caller's coordinates, of which `space` is a rescaling. Above order 1 the span of
    /// the controls depends on the operator, and the textbook method uses this one.
    pub fn with_given_operator(space: Space<'a>, degree: Degree) -> Self {
        let least = space.axes.iter().map(|axis| axis.scale).fold(f64::INFINITY, f64::min);
        let metric = space.axes.iter().map(|axis| (least / axis.scale).powi(2).max(1e-100)).collect();
        Self::with_metric(space, degree, metric)
    }
}

impl Controls for Polynomials<'_> {
    fn count(&self) -> usize {
        self.terms.len()
    }

    fn fill(&self, rows: &RowSelection<'_>, mut out: ViewMut<'_>) -> Result<()> {
        let (draws, scores) = self.space.read(rows);
        let len = rows.len();
        let ones = vec![1.0; rows.len()];
        // Where each coordinate's two latest powers are in `values`.
        let mut latest: Vec<[Option<usize>; 2]> = vec![[None; 2]; self.metric.len()];
        with_scratch(len, self.factors, |mut values| {
            vectorised(
                #[inline(always)]
                || {
                    for (index, &term) in self.terms.iter().enumerate() {
                        let (earlier, own) = out.rb_mut().split_at_col_mut(index);
                        let control = &mut column_mut(own, 0)[..len];
                        let (known, unknown) = values.as_mut().split_at_col_mut(index.min(self.factors));
                        let value = if index < self.factors { column_mut(unknown, 0) } else { &mut [] };
                        let value_of = |term: Option<usize>| term.map_or(&ones[..], |j| column(known.as_ref(), j));
                        match term {
                            Term::Power { coordinate, power } => {
                                let [below, two_below] = latest[coordinate].map(value_of);
                                let x = draws.col_as_slice(coordinate);
                                let s = scores.col_as_slice(coordinate);
                                let factor = self.metric[coordinate] * power as f64;
                                let lower = power as f64 - 1.0;
                                for (((control, s), a), b) in control.iter_mut().zip(s).zip(below).zip(two_below) {
                                    *control = factor * (a * s + lower * b);
                                }
                                for (((value, x), a), b) in value.iter_mut().zip(x).zip(below).zip(two_below) {
                                    *value = a * x - lower * b;
                                }
                                latest[coordinate] = [Some(index), latest[coordinate][0]];
                            }
                            Term::Product { early, last } => {
                                let p = value_of(Some(early));
                                let q = value_of(Some(last));
                                let lp = column(earlier.as_ref(), early);
                                let lq = column(earlier.as_ref(), last);
                                for ((((control, p), q), lp), lq) in control.iter_mut().zip(p).zip(q).zip(lp).zip(lq) {
                                    *control = lp * q + p * lq;
                                }
                                value.iter_mut().zip(p).zip(q).for_each(|((value, p), q)| *value = p * q);
                            }
                        }
                    }
                },
            )
        });
        self.space.ratios_at(rows).iter().for_each(|ratios| scale_rows(out.rb_mut(), ratios));
        Ok(())
    }

    fn recipe(&self) -> Option<Recipe> {
        Recipe::new(&self.space, Kind::Polynomials { degree: self.degree, metric: self.metric.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controls::Design;
    use crate::linalg::{Matrix, random_matrix};

    #[test]
    fn the_terms_are_as_many_as_promised() {
        for dimension in 0..5 {
            let table = Matrix::zeros(1, dimension);
            for (order, hubs) in (0..7).flat_map(|order| [0, 1, 2, usize::MAX].map(|hubs| (order, hubs))) {
                let space = Space::new(&table, &table, (0..dimension).collect());
                let degree = Degree { order, hubs };
                assert_eq!(Polynomials::new(space, degree).count() as f64, degree.count(dimension));
            }
        }
        assert_eq!(Degree::full(2).count(10), 65.0);
    }

    #[test]
    fn a_prefix_has_the_first_columns_of_the_larger_set() {
        let draws = random_matrix(3, 4, 1);
        let scores = random_matrix(3, 4, 2);
        let columns = |degree: Degree| {
            let polynomials = Polynomials::new(Space::new(&draws, &scores, (0..4).collect()), degree);
            Design(vec![&polynomials]).read(&RowSelection::Run(0..3)).unwrap()
        };
        let degrees: Vec<_> =
            (0..5).flat_map(|order| [0, 1, 2, usize::MAX].map(|hubs| Degree { order, hubs })).collect();
        for &larger in &degrees {
            for &smaller in degrees.iter().filter(|smaller| smaller.is_prefix_of(larger)) {
                let first = columns(smaller);
                assert_eq!(columns(larger).get(.., ..first.ncols()), first, "{smaller:?} in {larger:?}");
            }
        }
    }
}
