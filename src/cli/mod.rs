//! The command lines of both programs.

mod eval;
mod files;
mod hardware;
mod live;
mod log;
mod play;
#[cfg(unix)]
mod pty;
mod score;
#[cfg(feature = "train")]
mod train;

#[cfg(feature = "train")]
pub use train::somnod_train;

use crate::error::Error;
use clap::{CommandFactory, Parser, Subcommand};
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

/// Scores mouse sleep from live EEG and EMG, and fires a stimulus at REM onset
#[derive(Parser)]
#[command(name = "somnod", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Log only warnings and errors
    #[arg(long, short, global = true)]
    quiet: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Score simulated mice faster than real time, with nothing to set up
    Demo(live::Demo),
    /// Score live: from a config file, an LSL stream or a serial amplifier
    Run(live::Run),
    /// Score a recording at full speed; triggers are reported, not sent
    Score(score::Score),
    /// Compare the stages and triggers of a recording with labels
    Eval(eval::Eval),
    /// Write an HTML report and CSV tables
    Report(files::Report),
    /// Describe an EDF or BDF file, or a model
    Info(files::Info),
    /// Print any label file as TSV: onset, duration, stage
    Labels(files::Labels),
    /// Write a simulated mouse as EDF, with its true stages beside it
    Simulate(files::Simulate),
    /// Play a recording or simulated mice as an LSL stream or a serial amplifier
    Play(play::Play),
    /// List serial ports and LSL streams
    Devices(hardware::Devices),
    /// Check a config file
    Check(hardware::Check),
    /// Give one stimulus by hand, to test the wiring
    Fire(hardware::Fire),
    /// Turn every output off, as after a kill
    Off { config: PathBuf },
    /// Print what the filters and the network give, as a line of JSON for each 250 ms
    Trace(score::Trace),
    /// Print shell completions
    Completions { shell: clap_complete::Shell },
    /// Write man pages into a folder
    Man { folder: PathBuf },
}

fn print(text: impl std::fmt::Display) -> Result<(), Error> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Parses a number and checks its range.
fn within(range: std::ops::RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        text.parse().ok().filter(|value| range.contains(value)).ok_or(format!(
            "must be a number from {} to {}",
            range.start(),
            range.end()
        ))
    }
}

fn conclude(quiet: bool, command: impl FnOnce() -> Result<(), Error>) -> ExitCode {
    let log = log::Log::start(if quiet { tracing::Level::WARN } else { tracing::Level::INFO });
    // A reader that has seen enough, such as `head`, is no failure.
    let failure =
        command().err().filter(|error| !matches!(error, Error::Io(error) if error.kind() == io::ErrorKind::BrokenPipe));
    log.finish(failure.as_ref().map(|error| format!("error: {error}\n")));
    if failure.is_some() { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// Runs `somnod` with the arguments of this process.
pub fn somnod() -> ExitCode {
    let arguments = Arguments::parse();
    conclude(arguments.quiet, || match arguments.command {
        Command::Demo(command) => command.run(),
        Command::Run(command) => command.run(),
        Command::Score(command) => command.run(),
        Command::Eval(command) => command.run(),
        Command::Report(command) => command.run(),
        Command::Info(command) => command.run(),
        Command::Labels(command) => command.run(),
        Command::Simulate(command) => command.run(),
        Command::Play(command) => command.run(),
        Command::Devices(command) => command.run(),
        Command::Check(command) => command.run(),
        Command::Fire(command) => command.run(),
        Command::Off { config } => hardware::off(&config),
        Command::Trace(command) => command.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "somnod", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Man { folder } => {
            let written =
                std::fs::create_dir_all(&folder).and_then(|()| clap_mangen::generate_to(Arguments::command(), &folder));
            Ok(written.map_err(crate::formats::FileError::writing(&folder))?)
        }
    })
}
