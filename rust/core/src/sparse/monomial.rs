//! Products of powers of a few variables.

const MOST_VARIABLES: usize = 4;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Monomial {
    /// Pairs of a variable and its power, by increasing variable. Unused ones come last, and have the power zero.
    factors: [(u16, u8); MOST_VARIABLES],
}

impl Monomial {
    pub const HIGHEST_DEGREE: usize = 6;
    pub const ONE: Self = Self { factors: [(0, 0); MOST_VARIABLES] };

    pub fn of(variable: usize) -> Self {
        let mut monomial = Self::ONE;
        monomial.factors[0] = (variable as u16, 1);
        monomial
    }

    /// Each variable with its power.
    pub fn factors(self) -> impl Iterator<Item = (usize, usize)> {
        self.factors
            .into_iter()
            .filter(|&(_, power)| power > 0)
            .map(|(variable, power)| (variable.into(), power.into()))
    }

    pub fn degree(self) -> usize {
        self.factors().map(|(_, power)| power).sum()
    }

    pub fn power_of(self, variable: usize) -> usize {
        self.factors().find(|&(own, _)| own == variable).map_or(0, |(_, power)| power)
    }

    /// This times `variable`, unless that has too many variables or too high a degree.
    pub fn times(mut self, variable: usize) -> Option<Self> {
        let count = self.factors().count();
        let place = self.factors().take_while(|&(own, _)| own < variable).count();
        if self.power_of(variable) > 0 {
            self.factors[place].1 += 1;
        } else if count < MOST_VARIABLES {
            self.factors[place..].rotate_right(1);
            self.factors[place] = (variable as u16, 1);
        } else {
            return None;
        }
        (self.degree() <= Self::HIGHEST_DEGREE).then_some(self)
    }

    /// This over `variable`, which is one of its factors.
    pub fn over(mut self, variable: usize) -> Self {
        let place = self.factors().take_while(|&(own, _)| own < variable).count();
        self.factors[place].1 -= 1;
        if self.factors[place].1 == 0 {
            self.factors[place] = (0, 0);
            self.factors[place..].rotate_left(1);
        }
        self
    }

    /// This without any power of `variable`.
    pub fn without(self, variable: usize) -> Self {
        (0..self.power_of(variable)).fold(self, |rest, _| rest.over(variable))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_product_does_not_depend_on_the_order_of_its_factors() {
        let product = |variables: &[usize]| variables.iter().try_fold(Monomial::ONE, |all, &one| all.times(one));
        assert_eq!(product(&[7, 0, 7, 3]), product(&[0, 3, 7, 7]));
        assert_eq!(product(&[7, 0, 7, 3]).map(|all| all.over(0).without(7)), Some(Monomial::of(3)));
        assert_eq!(product(&[0, 1, 2, 3, 4]), None);
        assert_eq!(product(&[2; 7]), None);
    }
}
