//! Sparse polynomial regression that grows term by term, on columns of `f32`.
//!
//! Single precision halves the time and the memory. It costs nothing that shows, since every round fits the residual of
//! the one before, and since gains beyond 10¹⁰ are for the dense families to find.

mod basis;
mod column;
mod formula;
mod gram;
mod growth;
mod layout;
mod monomial;

pub(crate) use basis::{Basis, Bound};
pub(crate) use column::{Column, add_columns, inner_products};
pub(crate) use formula::{Formula, Product};
pub(crate) use gram::{Gram, Selection};
pub(crate) use growth::{Growth, Schedule, strongest, variance_ratio, variance_ratios, winsorised};
pub(crate) use layout::{FOLDS, Layout, TYPICAL_FLOPS, Tier};
pub(crate) use monomial::Monomial;
