//! A live run: starts the threads, watches them, reloads the rules, and shuts down with the outputs off.

mod animal;
mod conductor;
mod crew;
pub mod system;
mod team;
#[cfg(all(test, unix))]
mod tests;
mod voice;
mod wiring;

use crate::metrics::{Metrics, Status};
use crate::recording::journal::Note;
use crate::sink::{Sinks, record::Entry};
use crate::{clock, config::Config, error::Error, stimulus::Handle};
use crew::{Crew, Job};
use prometheus::Gauge;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use system::{Notice, Request, Signals, notify};

/// A thread that has not come round for this long is stuck, or far behind.
const STUCK_SECONDS: f64 = 2.0;

/// Reads the config again, with the flags that were given.
pub type Reload = Box<dyn Fn() -> Result<Config, Error>>;

/// Watches the recorder from outside, since a thread that waits for the disk can say nothing.
struct Disk {
    dir: PathBuf,
    idle: Arc<clock::Shared>,
    prompt: Status,
    backlog: Gauge,
    free: Gauge,
}

impl Disk {
    fn new(dir: &Path, idle: Arc<clock::Shared>, metrics: &Metrics) -> Self {
        let prompt =
            metrics.status("disk".into(), "disk_keeping_up", "1 while the disk keeps up with the recorder.", &[]);
        let backlog = metrics.gauge("recording_backlog_seconds", "How long the recorder has been behind.", &[]);
        Self {
            dir: dir.into(),
            idle,
            prompt,
            backlog,
            free: metrics.gauge("disk_free_bytes", "Free space in the recording folder.", &[]),
        }
    }

    fn watch(&self) {
        let behind = (clock::now() - self.idle.get()).max(0.0);
        let problem = (behind > STUCK_SECONDS).then_some("it is slow, and signal waits in memory");
        self.backlog.set(behind);
        match (self.prompt.set(problem), problem) {
            (true, Some(problem)) => tracing::warn!("the disk under {}: {problem}", self.dir.display()),
            (true, None) => tracing::info!("the disk has caught up"),
            // Asking a disk that hangs would hang this thread too.
            (false, None) if behind < 0.5 => self.free.set(system::free_bytes(&self.dir).unwrap_or(f64::NAN)),
            _ => {}
        }
    }
}

pub struct Daemon {
    config: Config,
    metrics: Metrics,
    crew: Crew,
    sinks: Option<Arc<Sinks>>,
    outputs: Arc<BTreeMap<String, Handle>>,
    mailboxes: Vec<conductor::Mailbox>,
    progress: Vec<Arc<clock::Shared>>,
    disk: Option<Disk>,
    /// First no more stimuli, and once the outputs are off no more signal.
    halting: Arc<AtomicBool>,
    stopping: Arc<AtomicBool>,
    failure: Option<Error>,
    pub reload: Option<Reload>,
    /// For the demo, which has no other purpose than to be watched.
    pub ends_with_stdout: bool,
}

impl Daemon {
    pub fn new(config: Config) -> Self {
        let (metrics, sinks, outputs, mailboxes, progress, disk, halting, stopping, failure, reload) =
            Default::default();
        Self {
            config,
            metrics,
            crew: Crew::new(),
            sinks,
            outputs,
            mailboxes,
            progress,
            disk,
            halting,
            stopping,
            failure,
            reload,
            ends_with_stdout: false,
        }
    }

    /// Runs until the sources end or a signal says to stop.
    pub fn run(mut self) -> Result<(), Error> {
        system::allow_many_files();
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut signals = Signals::listen()?;
            self.failure = self.start().err();
            let finished = self.failure.is_none() && self.supervise(&mut signals).await;
            self.shut_down(&mut signals, finished).await;
            self.failure.map_or(Ok(()), Err)
        })
    }

    /// Notes how a thread ended, and returns whether the daemon can go on.
    fn survives(&mut self, job: Job, result: Result<(), Error>) -> bool {
        match result {
            Ok(()) => true,
            Err(Error::Io(error)) if job == Job::Stdout => {
                if !self.ends_with_stdout {
                    tracing::warn!("stdout is closed ({error}); scoring goes on");
                }
                !self.ends_with_stdout
            }
            Err(error) => {
                let is_fatal = job != Job::Source || matches!(error, Error::Panicked(_));
                if self.failure.is_some() || (!is_fatal && self.crew.has(Job::Source)) {
                    tracing::error!("{error}");
                }
                self.failure.get_or_insert(error);
                !is_fatal
            }
        }
    }

    /// Returns whether the run came to its own end.
    async fn supervise(&mut self, signals: &mut Signals) -> bool {
        self.metrics.gauge("build_info", "The version of somnod.", &[("version", crate::VERSION)]).set(1.0);
        let scoring =
            self.metrics.status("scoring".into(), "scoring_up", "1 while every scoring thread comes round.", &[]);
        let reloaded = self.metrics.gauge("config_ok", "0 if the latest reload was refused.", &[]);
        reloaded.set(1.0);
        notify(Notice::Ready);
        let mut beats = tokio::time::interval(clock::seconds(0.25));
        while self.crew.has(Job::Scoring) {
            tokio::select! {
                request = signals.next() => match request {
                    Request::Stop => return false,
                    Request::Reload => reloaded.set(self.reload().into()),
                },
                (job, result) = self.crew.ending() => if !self.survives(job, result) {
                    return false;
                },
                _ = beats.tick() => {
                    let is_stuck = self.progress.iter().any(|round| clock::now() - round.get() > STUCK_SECONDS);
                    scoring.set(is_stuck.then_some("a thread is stuck"));
                    if !is_stuck {
                        notify(Notice::Alive);
                    }
                    self.disk.iter().for_each(Disk::watch);
                }
            }
        }
        true
    }

    fn reload(&mut self) -> bool {
        let without_rules = |mut config: Config| {
            config.animals.values_mut().for_each(|animal| animal.rules.clear());
            config
        };
        let read = self.reload.as_ref().map_or(Err(Error::Usage("there is no config file".into())), |read| read());
        match read {
            Ok(config) if without_rules(config.clone()) == without_rules(self.config.clone()) => {
                let note = Note::Reload { at: jiff::Timestamp::now(), config: config.to_json() };
                self.sinks
                    .iter()
                    .filter_map(|sinks| sinks.recorder.as_ref())
                    .for_each(|queue| queue.send_always(Entry::Note(Box::new(note.clone()))));
                self.config = config;
                self.hand_out_rules();
                tracing::info!("the rules were reloaded");
                return true;
            }
            Ok(_) => {
                tracing::error!("the old config stays: only rules can be reloaded, and other changes need a restart")
            }
            Err(error) => tracing::error!("the old config stays: {error}"),
        }
        false
    }

    /// Waits for the threads of one job, until time is up or the user insists.
    async fn wait_for(&mut self, job: Job, seconds: f64, signals: &mut Signals) {
        let mut time_up = std::pin::pin!(tokio::time::sleep(clock::seconds(seconds)));
        while self.crew.has(job) {
            tokio::select! {
                (job, result) = self.crew.ending() => {
                    self.survives(job, result);
                }
                () = &mut time_up => return tracing::warn!("gave up waiting for a thread: {job:?}"),
                request = signals.next(), if job == Job::Stdout => if request == Request::Stop {
                    return;
                },
            }
        }
    }

    async fn shut_down(&mut self, signals: &mut Signals, finished: bool) {
        notify(Notice::Stopping);
        self.halting.store(true, Ordering::Relaxed);
        self.outputs.values().for_each(Handle::quit);
        self.wait_for(Job::Output, 12.0, signals).await;
        self.stopping.store(true, Ordering::Relaxed);
        self.wait_for(Job::Source, 6.0, signals).await;
        self.wait_for(Job::Scoring, 6.0, signals).await;
        self.sinks = None;
        self.wait_for(Job::Sink, 30.0, signals).await;
        // A run that ended by itself waits for its reader, as any filter would.
        self.wait_for(Job::Stdout, if finished { f64::INFINITY } else { 2.0 }, signals).await;
    }
}
