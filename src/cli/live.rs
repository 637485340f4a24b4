//! `demo` and `run`.

use super::{score::Choice, within};
use crate::config::{Animal, Channels, Config};
use crate::source::{self, replay::Simulator};
use crate::{daemon::Daemon, device, error::Error, lsl, sink::record};
use std::path::PathBuf;

fn checked(config: Config) -> Result<Config, Error> {
    config.settled().map_err(|flaw| Error::Usage(flaw.to_string()))
}

#[derive(Clone, clap::Args)]
struct Places {
    /// Where to serve the page and metrics, or `off` [default: 127.0.0.1:9737]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Record signal and events in this folder
    #[arg(long, value_name = "DIR")]
    record: Option<PathBuf>,
}

impl Places {
    fn apply(&self, config: &mut Config) {
        config.http.listen = self.listen.clone().or(config.http.listen.take());
        if let Some(dir) = self.record.clone() {
            config.record.get_or_insert(record::Settings::new(PathBuf::new())).dir = dir;
        }
    }
}

#[derive(clap::Args)]
pub struct Demo {
    #[arg(long, default_value_t = 4)]
    mice: usize,
    /// Times real time; 0 is as fast as possible
    #[arg(long, default_value_t = 20.0)]
    speed: f64,
    /// Stop after this many simulated hours
    #[arg(long)]
    hours: Option<f64>,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    places: Places,
}

impl Demo {
    pub fn run(self) -> Result<(), Error> {
        let simulator = Simulator {
            mice: self.mice,
            speed: self.speed,
            hours: self.hours,
            seed: self.seed,
            early_rem: true,
            ..Simulator::default()
        };
        if let Some((key, cause)) = simulator.fault() {
            return Err(Error::Usage(format!("--{key} {cause}")));
        }
        let mouse = |n: u32| {
            (
                format!("m{n}"),
                Animal {
                    eeg: Some(Channels::Number(2 * n - 1)),
                    emg: Some(Channels::Number(2 * n)),
                    ..Animal::default()
                },
            )
        };
        let mut config = Config {
            lsl: lsl::Settings { outlets: false, ..Default::default() },
            sources: [("simulator".into(), source::Settings::Simulator(simulator))].into(),
            animals: (1..=self.mice as u32).map(mouse).collect(),
            ..Config::default()
        };
        self.places.apply(&mut config);
        let mut daemon = Daemon::new(checked(config)?);
        daemon.ends_with_stdout = true;
        tracing::info!("m1 enters REM after five simulated minutes; Ctrl-C ends the demo");
        daemon.run()
    }
}

#[derive(Clone, clap::Args)]
#[command(group = clap::ArgGroup::new("stream").multiple(true).args(["lsl", "lsl_type", "lsl_source_id", "lsl_host"]))]
pub struct Run {
    #[arg(required_unless_present_any = ["stream", "serial"], conflicts_with_all = ["stream", "serial", "animal"])]
    config: Option<PathBuf>,
    /// Score the LSL stream with this name
    #[arg(long, value_name = "NAME")]
    lsl: Option<String>,
    /// ... with this type
    #[arg(long, value_name = "TYPE")]
    lsl_type: Option<String>,
    /// ... with this source id
    #[arg(long, value_name = "ID")]
    lsl_source_id: Option<String>,
    /// ... from this host
    #[arg(long, value_name = "HOST")]
    lsl_host: Option<String>,
    /// Where LSL looks for streams and offers its own [default: machine]
    #[arg(long, value_name = "SCOPE")]
    lsl_scope: Option<lsl::Scope>,
    /// Score the amplifier on this port
    #[arg(long, value_name = "PORT", requires = "device", conflicts_with = "stream")]
    serial: Option<String>,
    #[arg(long, requires = "serial")]
    device: Option<device::Kind>,
    /// The sample rate: needed for ASCII, optional for a Pinnacle
    #[arg(long, value_name = "HZ", requires = "serial", value_parser = within(crate::signal::RATES_HZ))]
    rate: Option<f64>,
    #[arg(long, requires = "serial")]
    baud: Option<u32>,
    /// A Pinnacle's preamplifier gain [default: 100], or the microvolts in one ASCII count
    #[arg(long, requires = "serial")]
    gain: Option<f64>,
    /// The animal's name in events, metrics and outlets [default: m1]
    #[arg(long, value_name = "ID")]
    animal: Option<String>,
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    places: Places,
}

impl Run {
    fn source(&self) -> source::Settings {
        match self.serial.as_ref().zip(self.device) {
            Some((port, kind)) => source::Settings::Serial(device::Settings {
                baud: self.baud,
                gain: self.gain,
                ..device::Settings::new(port, kind, self.rate)
            }),
            None => {
                let Self { lsl: name, lsl_type: stream_type, lsl_source_id: source_id, lsl_host: host, .. } =
                    self.clone();
                source::Settings::Lsl(source::lsl::Settings {
                    name,
                    stream_type,
                    source_id,
                    host,
                    ..Default::default()
                })
            }
        }
    }

    fn config(&self) -> Result<Config, Error> {
        let id = self.animal.clone().unwrap_or("m1".into());
        let mut config = match &self.config {
            Some(path) => Config::load(path)?,
            None => Config {
                sources: [(id.clone(), self.source())].into(),
                animals: [(id, Animal::default())].into(),
                ..Config::default()
            },
        };
        if config.animals.len() > 1 && !(self.choice.eeg.is_empty() && self.choice.emg.is_none()) {
            return Err(Error::Usage("--eeg and --emg are for one animal\n  set `eeg` and `emg` in the config".into()));
        }
        config.animals.values_mut().for_each(|animal| self.choice.apply(animal));
        config.scoring = self.choice.scoring(config.scoring);
        config.lsl.scope = self.lsl_scope.or(config.lsl.scope);
        self.places.apply(&mut config);
        checked(config)
    }

    pub fn run(self) -> Result<(), Error> {
        let config = self.config()?;
        config.prepare_lsl()?;
        let mut daemon = Daemon::new(config);
        if self.config.is_some() {
            daemon.reload = Some(Box::new(move || self.config()));
        }
        daemon.run()
    }
}
