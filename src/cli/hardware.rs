//! `devices`, `check`, `fire` and `off`.

use super::{print, within};
use crate::formats::edf::EdfReader;
use crate::lsl::{self, Backend, Library};
use crate::stimulus::{self, Device, Driver, Order, Ports, Shape};
use crate::{clock, config::Config, daemon::system::Signals, error::Error, metrics::Metrics, source};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// How long `fire` waits for a program to find its LSL marker stream.
const LISTENER_SECONDS: f64 = 15.0;

#[derive(clap::Args)]
pub struct Devices {
    /// Where to look for LSL streams [default: machine]
    #[arg(long, value_name = "SCOPE")]
    lsl_scope: Option<lsl::Scope>,
    #[arg(long)]
    json: bool,
}

/// Each port, with the names under which it is found again after a replug.
fn serial_ports() -> Vec<(String, Vec<PathBuf>)> {
    let links = || {
        ["/dev/serial/by-id", "/dev/somnod"]
            .into_iter()
            .filter_map(|folder| std::fs::read_dir(folder).ok())
            .flatten()
            .flatten()
    };
    let aliases = |port: &str| {
        links()
            .map(|link| link.path())
            .filter(|link| link.canonicalize().is_ok_and(|real| real == Path::new(port)))
            .collect()
    };
    // The library panics where /sys is not mounted.
    let can_list = !cfg!(target_os = "linux") || Path::new("/sys/class/tty").is_dir();
    let ports = can_list.then(tokio_serial::available_ports).and_then(Result::ok).unwrap_or_default();
    ports.into_iter().map(|port| (port.port_name.clone(), aliases(&port.port_name))).collect()
}

impl Devices {
    pub fn run(self) -> Result<(), Error> {
        lsl::Settings { scope: self.lsl_scope, ..Default::default() }.apply(0)?;
        let describe = |(stream, found)| {
            (stream, Vec::from_iter(Library::channels(&found).into_iter().flatten().map(|channel| channel.label)))
        };
        let mut streams: Vec<(lsl::Stream, _)> = Library::resolve(1.0)?.into_iter().map(describe).collect();
        streams.sort_by(|a, b| a.0.name.cmp(&b.0.name));
        let ports = serial_ports();
        if self.json {
            let ports = Vec::from_iter(ports.iter().map(|(port, aliases)| json!({"port": port, "aliases": aliases})));
            return print(
                json!({"serial": ports, "lsl": Vec::from_iter(streams.iter().map(|(stream, labels)| json!({"stream": stream, "labels": labels})))}),
            );
        }
        print(if ports.is_empty() { "No serial ports." } else { "Serial ports:" })?;
        ports.iter().try_for_each(|(port, aliases)| {
            print(aliases.iter().fold(format!("  {port}"), |line, alias| format!("{line}  {}", alias.display())))
        })?;
        print(if streams.is_empty() {
            "No LSL streams. --lsl-scope network looks on other machines too."
        } else {
            "LSL streams:"
        })?;
        streams
            .iter()
            .try_for_each(|(stream, labels)| print(format!("  {stream}\n    {}", labels.join(", ").escape_debug())))
    }
}

fn device(config: &Config, output: &stimulus::Settings, ports: &mut Ports) -> Box<dyn Device> {
    output.device(ports, |source| Some((config.amplifier(source)?, None)))
}

/// Opens every output on a port, which turns it off. One that fails does not keep the others on.
fn open_outputs(config: &Config) -> Result<(), Error> {
    let mut ports = Ports::default();
    let wired = config.outputs.iter().filter(|(_, output)| !output.is_marker());
    let failures: Vec<_> = std::thread::scope(|scope| {
        let devices = wired.map(|(name, output)| (name, device(config, output, &mut ports)));
        let threads: Vec<_> = devices.map(|(name, mut device)| (name, scope.spawn(move || device.open()))).collect();
        let outcome = |(name, thread): (_, std::thread::ScopedJoinHandle<std::io::Result<()>>)| match thread.join() {
            Ok(result) => result
                .map(|()| tracing::info!("output {name} is off"))
                .err()
                .map(|error| format!("output {name}: {error}")),
            Err(_) => Some(format!("output {name}: its thread panicked")),
        };
        threads.into_iter().filter_map(outcome).collect()
    });
    if failures.is_empty() { Ok(()) } else { Err(Error::Devices(failures)) }
}

pub fn off(path: &Path) -> Result<(), Error> {
    // A slip elsewhere in the file must not leave a laser on.
    turn_off(Config::load(path).inspect_err(|_| {
        turn_off(Config::salvage_outputs(path)).unwrap_or_else(|error| tracing::error!("{error}"));
        tracing::warn!("the config does not load, so an output that is not named above may still be on");
    })?)
}

fn turn_off(mut config: Config) -> Result<(), Error> {
    config.lsl.outlets = false;
    let prepared = if config.markers().count() == 0 { Ok(()) } else { config.prepare_lsl() };
    let wired = open_outputs(&config);
    prepared?;
    // A listener finds the stream again by its source id, if it is given a moment.
    let mut waiting: Vec<_> = config.markers().map(|output| device(&config, output, &mut Ports::default())).collect();
    let (deadline, mut told) = (clock::now() + 3.0, Vec::new());
    while !waiting.is_empty() && clock::now() < deadline {
        told.extend(waiting.extract_if(.., |marker| marker.open().is_ok()));
        std::thread::sleep(clock::seconds(0.2));
    }
    wired
}

#[derive(clap::Args)]
pub struct Check {
    config: PathBuf,
    /// Also open each output, which turns it off
    #[arg(long)]
    outputs: bool,
}

impl Check {
    pub fn run(self) -> Result<(), Error> {
        let config = Config::load(&self.config)?;
        let models = config.models()?;
        for (id, animal) in &config.animals {
            let layout = match &config.sources[&animal.source] {
                source::Settings::File(file) => {
                    crate::signal::Layout::of(EdfReader::open(&file.path)?.header.channels())
                }
                source::Settings::Simulator(simulator) => simulator.layout(),
                source::Settings::Lsl(_) | source::Settings::Serial(_) => continue,
            };
            let needed = animal.model.as_ref().map(|path| models[path].metadata.channels.as_slice());
            layout
                .pick(&animal.wanted(), needed)
                .map_err(|error| Error::Usage(format!("{id}: source {} {error}", animal.source)))?;
        }
        if self.outputs {
            open_outputs(&config)?;
        }
        for (id, animal) in &config.animals {
            let rules = animal.rules.iter().map(|rule| {
                format!(
                    "{} -> {}",
                    rule.name,
                    if rule.outputs.is_empty() { "no output".into() } else { rule.outputs.join(" + ") }
                )
            });
            print(format!("{id}: source {}; rules: {}", animal.source, Vec::from_iter(rules).join(", ")))?;
        }
        print(format!("{} is sound", self.config.display()))
    }
}

#[derive(clap::Args)]
pub struct Fire {
    config: PathBuf,
    /// The name of an [output.NAME]
    output: String,
    #[arg(long, value_name = "SECONDS", default_value_t = 1.0, value_parser = within(0.001..=60.0))]
    duration: f64,
    /// Give the pulse or train of the first rule that uses the output
    #[arg(long, conflicts_with = "duration")]
    as_rule: bool,
}

impl Fire {
    pub fn run(self) -> Result<(), Error> {
        let (mut config, name) = (Config::load(&self.config)?, &self.output);
        let unknown = || {
            Error::Usage(format!(
                "there is no output {name:?}\n  the config has: {}",
                Vec::from_iter(config.outputs.keys().cloned()).join(", ")
            ))
        };
        let output = config.outputs.get(name).ok_or_else(unknown)?.clone();
        let shape =
            match config.animals.values().flat_map(|animal| &animal.rules).find(|rule| rule.outputs.contains(name)) {
                _ if !self.as_rule => Shape { duration: self.duration, train: None },
                Some(rule) => Shape { duration: rule.duration, train: rule.train },
                None => return Err(Error::Usage(format!("no rule uses the output {name:?}"))),
            };
        let is_marker = output.is_marker();
        if is_marker {
            config.lsl.outlets = false;
            config.prepare_lsl()?;
        }
        let (mut driver, handle) =
            Driver::new(name, device(&config, &output, &mut Ports::default()), &Metrics::default());
        let (failed, deadline) =
            (|error| Error::Devices(vec![format!("output {name}: {error}")]), clock::now() + LISTENER_SECONDS);
        while let Err(error) = driver.open() {
            if !is_marker || clock::now() > deadline {
                return Err(failed(error));
            }
            std::thread::sleep(clock::seconds(0.2));
        }
        let order = Order { shape, issued: clock::now(), lease: Arc::default(), reporter: Arc::new(|_| {}) };
        order.lease.set(f64::INFINITY);
        // Ctrl-C must end the stimulus, not only the process.
        let given = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut signals = Signals::listen()?;
            let mut giving = tokio::task::spawn_blocking(move || {
                driver.stimulate(&order).map(|()| std::thread::sleep(clock::seconds(0.3)))
            });
            loop {
                tokio::select! {
                    given = &mut giving => return given.map_err(std::io::Error::other)?,
                    _ = signals.next() => handle.quit(),
                }
            }
        });
        given.map_err(failed)?;
        print(format!("{name} was fired, and is off again"))
    }
}
