//! What the operating system and its service manager offer: signals, readiness, the watchdog, and free space.

use std::{io, path::Path};

#[derive(Clone, Copy, PartialEq)]
pub enum Request {
    Stop,
    #[cfg_attr(not(unix), expect(dead_code))]
    Reload,
}

pub enum Notice {
    Ready,
    Alive,
    Stopping,
}

#[cfg(unix)]
pub struct Signals([tokio::signal::unix::Signal; 4]);

#[cfg(unix)]
impl Signals {
    pub fn listen() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::quit())?,
            signal(SignalKind::hangup())?,
        ]))
    }

    pub async fn next(&mut self) -> Request {
        let [terminate, interrupt, quit, hangup] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => Request::Stop,
            _ = interrupt.recv() => Request::Stop,
            _ = quit.recv() => Request::Stop,
            _ = hangup.recv() => Request::Reload,
        }
    }
}

#[cfg(unix)]
pub fn notify(notice: Notice) {
    use sd_notify::NotifyState;
    _ = sd_notify::notify(&[match notice {
        Notice::Ready => NotifyState::Ready,
        Notice::Alive => NotifyState::Watchdog,
        Notice::Stopping => NotifyState::Stopping,
    }]);
}

/// Each animal takes a dozen descriptors, and the usual soft limit is 1024.
#[cfg(unix)]
pub fn allow_many_files() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    _ = getrlimit(RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(RLIMIT_NOFILE, hard, hard));
}

#[cfg(not(unix))]
pub fn allow_many_files() {}

#[cfg(unix)]
pub fn free_bytes(folder: &Path) -> Option<f64> {
    nix::sys::statvfs::statvfs(folder).ok().map(|disk| disk.blocks_available() as f64 * disk.fragment_size() as f64)
}

#[cfg(not(unix))]
pub struct Signals;

#[cfg(not(unix))]
impl Signals {
    pub fn listen() -> io::Result<Self> {
        Ok(Self)
    }

    pub async fn next(&mut self) -> Request {
        _ = tokio::signal::ctrl_c().await;
        Request::Stop
    }
}

#[cfg(not(unix))]
pub fn notify(_notice: Notice) {}

#[cfg(not(unix))]
pub fn free_bytes(_folder: &Path) -> Option<f64> {
    None
}
