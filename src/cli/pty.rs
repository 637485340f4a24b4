//! An emulated amplifier on a pseudo-terminal.

use super::play::Play;
use crate::device::{Kind, emulator::Emulator};
use crate::dsp::filter::Cascade;
use crate::formats::FileError;
use crate::signal::{Wanted, microvolts_per};
use crate::{clock, error::Error};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use serde_json::json;
use std::io::{self, Read, Write};
use std::{fs::File, os::fd::AsFd, path::PathBuf};

/// The size given to signal without a unit.
const USUAL_MICROVOLTS: f32 = 40.0;

struct Terminal {
    master: File,
    emulator: Emulator,
    link: Option<PathBuf>,
}

impl Terminal {
    fn open(emulator: Emulator, link: Option<PathBuf>) -> Result<Self, Error> {
        let create = || -> nix::Result<_> {
            let pair = nix::pty::openpty(None, None)?;
            let mut settings = tcgetattr(&pair.slave)?;
            cfmakeraw(&mut settings);
            tcsetattr(&pair.slave, SetArg::TCSANOW, &settings)?;
            fcntl(&pair.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
            Ok((pair.master.into(), nix::unistd::ttyname(&pair.slave)?))
        };
        let (master, path) = create().map_err(io::Error::from)?;
        if let Some(link) = &link {
            if link.is_symlink() && !link.exists() || link.read_link().is_ok_and(|target| target == path) {
                std::fs::remove_file(link).map_err(FileError::writing(link))?;
            }
            std::os::unix::fs::symlink(&path, link).map_err(FileError::writing(link))?;
        }
        super::print(json!({"event": "port", "path": path}))?;
        Ok(Self { master, emulator, link })
    }

    /// Answers the host and hands it what is waiting. Returns whether a host has the port open.
    fn serve(&mut self, time: f64, milliseconds: u8) -> Result<bool, Error> {
        loop {
            let sending = !self.emulator.out.is_empty();
            let mut polled = [PollFd::new(
                self.master.as_fd(),
                if sending { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN },
            )];
            _ = poll(&mut polled, if sending { 100 } else { milliseconds });
            let has_host = !polled[0].revents().is_some_and(|events| events.contains(PollFlags::POLLHUP));
            let mut bytes = [0; 1024];
            let count = self.master.read(&mut bytes).unwrap_or(0);
            self.emulator.receive(&bytes[..count]);
            for (pin, high) in self.emulator.pin_changes.drain(..) {
                super::print(
                    json!({"event": "ttl", "time": (time * 1e3).round() / 1e3, "pin": pin + 1, "high": high}),
                )?;
            }
            let sent =
                if has_host { self.master.write(&self.emulator.out).unwrap_or(0) } else { self.emulator.out.len() };
            self.emulator.out.drain(..sent);
            if self.emulator.out.is_empty() {
                std::thread::sleep(clock::seconds(if has_host { 0.0 } else { f64::from(milliseconds) / 1e3 }));
                return Ok(has_host);
            }
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.link.iter().for_each(|link| _ = std::fs::remove_file(link));
    }
}

/// The signal advances only while the amplifier streams to a host, so that none of it is missed.
pub fn play(arguments: &Play, kind: Kind) -> Result<(), Error> {
    let (channels, mut samples) = arguments.signal()?;
    let wanted = Wanted { eeg: Vec::from_iter(arguments.eeg.clone()), emg: arguments.emg.clone() };
    let lanes = wanted.pick(&channels, None).map_err(|error| Error::Usage(format!("the recording {error}")))?;
    let (picked, rate) = ([lanes[0].0, lanes[lanes.len() - 1].0], channels[0].rate);
    let head = samples.by_ref().take(60 * rate as usize).collect::<Result<Vec<_>, _>>()?;
    let scales = picked.map(|channel| {
        let mean = head.iter().map(|sample| sample.1[channel]).sum::<f32>() / head.len() as f32;
        let size =
            (head.iter().map(|sample| (sample.1[channel] - mean).powi(2)).sum::<f32>() / head.len() as f32).sqrt();
        match microvolts_per(&channels[channel].unit) {
            _ if arguments.is_simulated() && kind == Kind::Pinnacle8206 => (0.0, 0.25),
            Some(factor) => (0.0, factor as f32),
            None => (mean, USUAL_MICROVOLTS / size.max(f32::MIN_POSITIVE)),
        }
    });
    let mut terminal = Terminal::open(Emulator::new(kind, arguments.rate), arguments.link.clone())?;
    let (mut tempo, mut filters, mut is_served) = (arguments.tempo(0.0), None, false);
    let (mut before, mut due) = ((-1.0 / rate, [0.0; 2]), 0.0);
    for sample in head.into_iter().map(Ok).chain(samples) {
        let (time, values) = sample?;
        while !(is_served && terminal.emulator.streaming) {
            is_served = terminal.serve(time, 20)?;
            (tempo, filters) = (arguments.tempo(time), None);
        }
        let own_rate = terminal.emulator.rate;
        let filters = filters.get_or_insert_with(|| {
            [0, 1].map(|_| {
                if own_rate < rate { Cascade::new(rate).low_pass(4, 0.4 * own_rate) } else { Cascade::new(rate) }
            })
        });
        let now: [f32; 2] =
            std::array::from_fn(|n| filters[n].run(((values[picked[n]] - scales[n].0) * scales[n].1).into()) as f32);
        while due <= time + 1e-9 {
            let along = ((due - before.0) / (time - before.0)) as f32;
            terminal.emulator.sample(std::array::from_fn(|n| before.1[n] + along * (now[n] - before.1[n])));
            due += 1.0 / own_rate;
        }
        before = (time, now);
        if tempo.reach(time) {
            is_served = terminal.serve(time, 0)?;
        }
    }
    let end = clock::now() + 1.0;
    while clock::now() < end {
        terminal.serve(before.0, 20)?;
    }
    Ok(())
}
