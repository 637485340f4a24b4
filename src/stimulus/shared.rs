//! A port that several outputs use. A failure of one closes it for all, and each must then open it again.

use crate::lock;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

struct Slot<P> {
    port: Option<P>,
    /// Counts openings, so that each output notices when another has reopened the port.
    opened: u64,
}

/// The ports of one kind, by path.
pub struct Pool<P>(HashMap<String, Arc<Mutex<Slot<P>>>>);

impl<P> Default for Pool<P> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<P> Pool<P> {
    pub fn share(&mut self, path: &str) -> Share<P> {
        let slot = self.0.entry(path.into()).or_insert_with(|| Arc::new(Mutex::new(Slot { port: None, opened: 0 })));
        Share { path: path.into(), slot: slot.clone(), opened: 0 }
    }
}

/// One output's hold on a port.
pub struct Share<P> {
    path: String,
    slot: Arc<Mutex<Slot<P>>>,
    opened: u64,
}

impl<P> Share<P> {
    /// Calls `open` with the path, unless another output has the port open.
    pub fn open(&mut self, open: impl FnOnce(&str) -> io::Result<P>) -> io::Result<()> {
        let mut slot = lock(&self.slot);
        if slot.port.is_none() {
            *slot = Slot { port: Some(open(&self.path)?), opened: slot.opened + 1 };
        }
        self.opened = slot.opened;
        Ok(())
    }

    /// Uses the port alone, and closes it after a failure.
    pub fn with<T>(&self, action: impl FnOnce(&mut P) -> io::Result<T>) -> io::Result<T> {
        let slot = &mut *lock(&self.slot);
        let port = slot.port.as_mut().filter(|_| slot.opened == self.opened);
        action(port.ok_or_else(|| io::Error::other(format!("{} was lost", self.path)))?).map_err(|error| {
            slot.port.take_if(|_| is_failure(&error));
            io::Error::new(error.kind(), format!("{}: {error}", self.path))
        })
    }
}

/// A device that is only busy has not failed.
pub fn is_failure(error: &io::Error) -> bool {
    error.kind() != io::ErrorKind::ResourceBusy
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_failure_each_output_must_open_the_port_again() {
        let mut pool = Pool::default();
        let (mut first, mut second) = (pool.share("port"), pool.share("port"));
        let read = |share: &Share<u8>| share.with(|port| Ok(*port)).ok();
        let fail = |share: &Share<u8>, kind: io::ErrorKind| share.with(|_| Err::<(), _>(kind.into())).unwrap_err();
        first.open(|_| Ok(1)).unwrap();
        second.open(|_| Ok(2)).unwrap();
        fail(&first, io::ErrorKind::ResourceBusy);
        assert_eq!((read(&first), read(&second)), (Some(1), Some(1)));
        fail(&first, io::ErrorKind::BrokenPipe);
        assert_eq!((read(&first), read(&second)), (None, None));
        first.open(|_| Ok(3)).unwrap();
        assert_eq!((read(&first), read(&second)), (Some(3), None));
    }
}
