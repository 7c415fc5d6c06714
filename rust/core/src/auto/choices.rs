//! The candidates that were chosen on the probes, kept for all later integrands.

use std::sync::{Mutex, PoisonError};

use super::candidates::Candidate;
use super::settings::Sizes;
use crate::context::Context;
use crate::error::Result;

#[derive(Clone)]
pub(super) struct Choice {
    pub candidates: Vec<Candidate>,
    /// Whether the memory budget made any fit of the probes smaller.
    pub was_limited: bool,
}

struct Made {
    chooser: &'static str,
    sizes: Sizes,
    /// The memory budget, if it mattered.
    capacity: Option<f64>,
    choice: Choice,
}

#[derive(Default)]
pub(super) struct Choices(Mutex<Vec<Made>>);

impl Choices {
    /// What this `chooser` chose before, or else what it does now.
    pub fn recall(
        &self,
        chooser: &'static str,
        sizes: Sizes,
        choose: impl FnOnce() -> Result<Choice>,
        context: &Context,
    ) -> Result<Choice> {
        let list = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let capacity = context.capacity();
        let holds = |own: &&Made| {
            (own.chooser, own.sizes) == (chooser, sizes) && own.capacity.is_none_or(|old| old == capacity)
        };
        let known = list().iter().find(holds).map(|own| own.choice.clone());
        if let Some(choice) = known {
            return Ok(choice);
        }
        let choice = choose()?;
        let mut list = list();
        list.retain(|own| (own.chooser, own.sizes) != (chooser, sizes));
        list.push(Made { chooser, sizes, capacity: choice.was_limited.then_some(capacity), choice: choice.clone() });
        Ok(choice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auto::settings::Effort;

    #[test]
    fn a_choice_is_made_again_only_if_another_budget_could_change_it() {
        for (was_limited, expected) in [(false, 1), (true, 2)] {
            let (choices, mut made) = (Choices::default(), 0);
            for bytes in [1000, 1000, 2000] {
                let choose = || {
                    made += 1;
                    Ok(Choice { candidates: Vec::new(), was_limited })
                };
                choices
                    .recall("kernels", Sizes::of(Effort::Low), choose, &Context::default().with_memory(bytes))
                    .unwrap();
            }
            assert_eq!(made, expected);
        }
    }
}
