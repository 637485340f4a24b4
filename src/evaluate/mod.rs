//! Figures: agreement with labels, and trigger timing.

mod agreement;
mod closed_loop;

pub use agreement::{Agreement, Matrix, Tally, three_stage};
pub use closed_loop::{ClosedLoop, closed_loop};
