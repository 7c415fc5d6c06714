//! Columns that are sums of products of stored ones, and are computed where they are needed.

use std::ops::Range;

use pulp::Simd;

use super::{Basis, Column, FOLDS, Layout, Monomial};
use crate::simd::{Cursor, on_widest};

/// A monomial's variables, one of their slopes, and two more.
const MOST_FACTORS: usize = 7;

/// A constant times some columns.
#[derive(Clone, Copy)]
pub(crate) struct Product<'a> {
    scale: f32,
    factors: [&'a [f32]; MOST_FACTORS],
    count: usize,
}

impl<'a> Product<'a> {
    pub fn of(column: &'a [f32]) -> Self {
        Self { scale: 1.0, factors: [column; MOST_FACTORS], count: 1 }
    }

    pub fn times(mut self, column: &'a [f32]) -> Self {
        self.factors[self.count] = column;
        self.count += 1;
        self
    }

    pub fn scaled(self, factor: f32) -> Self {
        Self { scale: self.scale * factor, ..self }
    }

    /// Times the Hermite polynomials that `monomial` names.
    pub fn times_hermite(self, monomial: Monomial, basis: impl Fn(usize) -> &'a Basis) -> Self {
        monomial.factors().fold(self, |product, (variable, power)| product.times(basis(variable).power(power)))
    }

    /// Times their derivative by the coordinate of one of the `monomial`'s variables.
    pub fn times_derivative(self, monomial: Monomial, variable: usize, basis: impl Fn(usize) -> &'a Basis) -> Self {
        let outer = self.scaled(monomial.power_of(variable) as f32).times(&basis(variable).slope);
        outer.times_hermite(monomial.over(variable), basis)
    }

    /// Sets `out` to the product on `rows`, or adds that to it.
    fn apply<const ADDS: bool>(&self, rows: Range<usize>, out: &mut [f32]) {
        on_widest!(simd => match self.count {
            1 => self.apply_with::<_, 1, ADDS>(simd, rows, out),
            2 => self.apply_with::<_, 2, ADDS>(simd, rows, out),
            3 => self.apply_with::<_, 3, ADDS>(simd, rows, out),
            4 => self.apply_with::<_, 4, ADDS>(simd, rows, out),
            5 => self.apply_with::<_, 5, ADDS>(simd, rows, out),
            6 => self.apply_with::<_, 6, ADDS>(simd, rows, out),
            _ => self.apply_with::<_, MOST_FACTORS, ADDS>(simd, rows, out),
        });
    }

    #[inline(always)]
    fn apply_with<S: Simd, const COUNT: usize, const ADDS: bool>(&self, simd: S, rows: Range<usize>, out: &mut [f32]) {
        let len = out.len();
        let mut factors = [&[][..]; COUNT];
        for (part, whole) in factors.iter_mut().zip(self.factors) {
            *part = &whole[rows.start..][..len];
        }
        let mut at = Cursor::new(simd);
        let scale = at.splat(self.scale);
        while at.is_before(len) {
            let mut product = scale;
            for factor in factors {
                product = product * at.get(&factor[..len]);
            }
            let result = if ADDS { product + at.get(out) } else { product };
            at.set(out, result);
            at.advance();
        }
    }
}

/// A sum of at least one product.
#[derive(Clone)]
pub(crate) struct Formula<'a>(pub Vec<Product<'a>>);

impl<'a> From<Product<'a>> for Formula<'a> {
    fn from(product: Product<'a>) -> Self {
        Self(vec![product])
    }
}

impl Formula<'_> {
    /// Writes `rows` to `out`, which is as long.
    pub fn write(&self, rows: Range<usize>, out: &mut [f32]) {
        self.0[0].apply::<false>(rows.clone(), out);
        self.0[1..].iter().for_each(|product| product.apply::<true>(rows.clone(), out));
    }

    /// The first `len` slots.
    pub fn column(&self, len: usize) -> Column {
        let mut column = Column::spare(len);
        self.write(0..len, &mut column);
        column
    }

    /// Adds `coefficient` times the first slots to `out`.
    pub fn add_to(&self, coefficient: f64, out: &mut [f32]) {
        self.0.iter().for_each(|product| product.scaled(coefficient as f32).apply::<true>(0..out.len(), out));
    }

    /// Adds all slots to `out`, each times its fold's coefficient.
    pub fn add_by_fold(&self, coefficients: [f64; FOLDS], layout: &Layout, out: &mut [f32]) {
        for product in &self.0 {
            for (fold, coefficient) in layout.folds.iter().zip(coefficients) {
                let scaled = product.scaled(coefficient as f32);
                fold.iter().for_each(|rows| scaled.apply::<true>(rows.clone(), &mut out[rows.clone()]));
            }
        }
    }
}
