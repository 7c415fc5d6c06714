//! The effort that the caller asks for, and the sizes of the fits that follow from it.

/// How much time to trade for accuracy. It matters from about a thousand draws.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effort {
    /// Up to 300 columns in a dense fit, and 1,000 draws in an exact kernel fit.
    Low,
    /// Up to 1,050 columns and 4,000 draws.
    #[default]
    Medium,
    /// Up to 3,100 columns and 8,000 draws.
    High,
}

impl Effort {
    /// The terms in a sparse fit, as a multiple of the usual number.
    pub(crate) fn terms(self) -> f64 {
        Sizes::of(self).terms
    }
}

/// What decides the time and the memory.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Sizes {
    /// Columns in a dense least-squares fit.
    pub columns: usize,
    /// Distinct draws in an exact kernel fit.
    pub knots: usize,
    /// The kernels that are fitted to more than twice so many draws. All but one also get a low-rank fit.
    pub long_kernels: usize,
    /// Terms in a sparse fit, as a multiple of the usual number.
    pub terms: f64,
    /// A factor on how far behind a family may seem, and still be fitted in full.
    pub patience: f64,
}

impl Sizes {
    pub fn of(effort: Effort) -> Self {
        match effort {
            Effort::Low => Self { columns: 300, knots: 1000, long_kernels: 3, terms: 0.5, patience: 1.0 },
            Effort::Medium => Self { columns: 1050, knots: 4000, long_kernels: 1, terms: 1.0, patience: 1.0 },
            Effort::High => Self { columns: 3100, knots: 8000, long_kernels: 3, terms: 2.0, patience: 10.0 },
        }
    }

    /// For so many `draws` that workers hold, which may be billions. A kernel costs its knots at every draw.
    ///
    /// They fall as the root of the draws. That can cost more precision than the draws add, so draws in memory keep all.
    pub fn for_workers(self, draws: usize) -> Self {
        const FULL_UP_TO: f64 = (1 << 20) as f64;
        const LEAST_SHARE: f64 = 0.25;
        let share = (FULL_UP_TO / draws as f64).sqrt().clamp(LEAST_SHARE, 1.0);
        Self { knots: (share * self.knots as f64) as usize, ..self }
    }

    /// `None` once no useful fit is left.
    pub fn halved(self) -> Option<Self> {
        const FEWEST_COLUMNS: usize = 16;
        (self.columns / 2 >= FEWEST_COLUMNS).then_some(Self {
            columns: self.columns / 2,
            knots: self.knots / 2,
            ..self
        })
    }
}
