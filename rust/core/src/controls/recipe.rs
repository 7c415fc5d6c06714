//! Controls described apart from any draws, so that they can be sent to where the draws are.

use serde::{Deserialize, Serialize};

use super::{Controls, Cut, Degree, Design, KernelColumns, Polynomials, Strata};
use crate::data::{Frame, Space, Table, Warps};
use crate::kernel::{Points, SteinKernel};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Recipe {
    frame: Frame,
    warps: Warps,
    kind: Kind,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Kind {
    Polynomials { degree: Degree, metric: Vec<f64> },
    KernelColumns { kernel: SteinKernel, centres: Points },
    Strata { cuts: Vec<Cut>, shares: Vec<f64> },
}

impl Recipe {
    /// `None` if the controls also need density ratios, which belong to rows.
    pub fn new(space: &Space<'_>, kind: Kind) -> Option<Self> {
        space.ratios.is_none().then(|| Self { frame: space.frame(), warps: space.warps(), kind })
    }

    /// Calls `work` with the design that `recipes` give on these draws.
    pub fn follow<T>(
        recipes: &[Self],
        draws: &dyn Table,
        scores: &dyn Table,
        work: impl FnOnce(&Design<'_>) -> T,
    ) -> T {
        let space_of = |recipe: &Self| recipe.frame.around(draws, scores).with_warps(recipe.warps.clone());
        let spaces: Vec<_> = recipes.iter().map(space_of).collect();
        let parts: Vec<_> = recipes.iter().zip(&spaces).map(|(recipe, space)| recipe.kind.build(space)).collect();
        work(&Design(parts.iter().map(Box::as_ref).collect()))
    }
}

impl Kind {
    fn build<'a>(&'a self, space: &'a Space<'a>) -> Box<dyn Controls + 'a> {
        match self {
            Self::Polynomials { degree, metric } => {
                Box::new(Polynomials::with_metric(space.clone(), *degree, metric.clone()))
            }
            Self::KernelColumns { kernel, centres } => Box::new(KernelColumns { kernel: *kernel, space, centres }),
            Self::Strata { cuts, shares } => {
                Box::new(Strata { space: space.clone(), cuts: cuts.clone(), shares: shares.clone() })
            }
        }
    }
}
