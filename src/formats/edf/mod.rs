//! EDF, EDF+, BDF and BDF+ (<https://www.edfplus.info/specs/>), read and written a record at a time.

mod frames;
mod header;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub use frames::{FrameReader, Stretch};
pub use header::{Header, Signal};
pub use reader::{Annotation, EdfReader};
pub use writer::{EdfWriter, record_shape};
