//! An LSL marker stream as an output.

use super::Device;
use crate::lsl::{Backend, Library, Offer, Outlet};
use std::io;

pub struct Marker {
    offer: Offer,
    /// Off, and on.
    texts: [String; 2],
    outlet: Option<Outlet>,
}

impl Marker {
    pub fn new(name: String, texts: [String; 2]) -> Self {
        Self { offer: Offer::markers(name), texts, outlet: None }
    }
}

impl Device for Marker {
    fn open(&mut self) -> io::Result<()> {
        if self.outlet.is_none() {
            self.outlet = Some(Library::offer(&self.offer).map_err(io::Error::other)?);
        }
        self.check()?;
        self.set(false)
    }

    fn set(&mut self, on: bool) -> io::Result<()> {
        let Some(outlet) = &self.outlet else { return self.check() };
        Library::mark(outlet, &self.texts[usize::from(on)], crate::clock::now()).map_err(io::Error::other)
    }

    /// A marker that nobody hears is a stimulus that failed.
    fn check(&mut self) -> io::Result<()> {
        if self.outlet.as_ref().is_some_and(Library::has_consumers) {
            return Ok(());
        }
        Err(io::Error::new(
            io::ErrorKind::NotConnected,
            format!("no program listens to the LSL stream {:?}", self.offer.name),
        ))
    }
}
