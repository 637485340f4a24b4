//! The back end on liblsl itself, through the `lsl` crate.

use super::{Backend, LslError, Offer, Samples, Stream, failed};
use crate::{clock, signal::Channel};
use crossbeam_channel::{Sender, bounded, unbounded};
use lsl::{ChannelFormat, ExPushable, Pullable, StreamInfo, StreamInlet, StreamOutlet};
use std::{env, io::Write, process::Command, sync::OnceLock};

/// Set in the process that [`Backend::configure`] starts, to the file that it wrote.
const WRITTEN: &str = "SOMNOD_LSL_CONFIG";

pub struct Liblsl;

pub struct Inlet {
    inlet: StreamInlet,
    sample: Vec<f32>,
}

type Request = Box<dyn FnOnce(&StreamOutlet) + Send>;

/// The crate's outlet cannot move between threads, so it stays on one of its own.
pub struct Outlet(Sender<Request>);

impl Outlet {
    fn ask<T: Send + 'static>(
        &self,
        action: impl FnOnce(&StreamOutlet) -> Result<T, lsl::Error> + Send + 'static,
    ) -> Result<T, LslError> {
        let (reply, answer) = bounded(1);
        self.0.send(Box::new(move |outlet| _ = reply.send(action(outlet)))).map_err(failed)?;
        answer.recv().map_err(failed)?.map_err(failed)
    }
}

fn create(offer: &Offer) -> Result<StreamOutlet, LslError> {
    // The crate panics on a NUL.
    let text = |text: &str| text.replace('\0', "");
    let (count, rate, format) = offer.channels.first().map_or((1, 0.0, ChannelFormat::String), |first| {
        (offer.channels.len() as u32, first.rate, ChannelFormat::Float32)
    });
    let mut info =
        StreamInfo::new(&text(&offer.name), offer.stream_type, count, rate, format, &text(&offer.source_id()))
            .map_err(failed)?;
    let mut list = info.desc().append_child("channels");
    for channel in &offer.channels {
        list.append_child("channel")
            .append_child_value("label", &text(&channel.label))
            .append_child_value("unit", &text(&channel.unit));
    }
    StreamOutlet::new(&info, 0, 360).map_err(failed)
}

/// liblsl's clock less ours. Both are steady, so it is measured once, from the promptest of some readings.
fn offset() -> f64 {
    static OFFSET: OnceLock<f64> = OnceLock::new();
    *OFFSET.get_or_init(|| (0..16).map(|_| lsl::local_clock() - clock::now()).fold(f64::MIN, f64::max))
}

impl Backend for Liblsl {
    type Found = StreamInfo;
    type Inlet = Inlet;
    type Outlet = Outlet;

    /// This liblsl reads its settings only from a file named in the environment, which a running program cannot
    /// safely change. So the program starts itself again.
    fn configure(text: &str) -> Result<(), LslError> {
        if let Some(path) = env::var_os(WRITTEN) {
            // A resolver has the library read the file, which can then go.
            lsl::ContinuousResolver::new(1.0).map_err(failed)?;
            return std::fs::remove_file(path).map_err(failed);
        }
        let mut file = tempfile::NamedTempFile::new().map_err(failed)?;
        file.write_all(text.as_bytes()).map_err(failed)?;
        let mut again = Command::new(env::current_exe().map_err(failed)?);
        again.args(env::args_os().skip(1)).env("LSLAPICFG", file.path()).env(WRITTEN, file.path());
        #[cfg(unix)]
        return Err(failed(std::os::unix::process::CommandExt::exec(&mut again)));
        #[cfg(not(unix))]
        std::process::exit(again.status().map_err(failed)?.code().unwrap_or(1))
    }

    fn resolve(wait: f64) -> Result<Vec<(Stream, StreamInfo)>, LslError> {
        let describe = |info: StreamInfo| {
            let stream = Stream {
                name: info.stream_name(),
                stream_type: info.stream_type(),
                source_id: info.source_id(),
                host: info.hostname(),
                channel_count: info.channel_count() as usize,
                rate: info.nominal_srate(),
                numeric: !matches!(info.channel_format(), ChannelFormat::String | ChannelFormat::Undefined),
            };
            (stream, info)
        };
        // Known peers are asked only after the first half second.
        Ok(lsl::resolve_streams(wait.max(1.0)).map_err(failed)?.into_iter().map(describe).collect())
    }

    fn is_same(one: &StreamInfo, other: &StreamInfo) -> bool {
        one.uid() == other.uid()
    }

    fn channels(found: &StreamInfo) -> Result<Vec<Channel>, LslError> {
        let mut full = StreamInlet::new(found, 1, 0, false).and_then(|inlet| inlet.info(2.0)).map_err(failed)?;
        let mut node = full.desc().child("channels").child("channel");
        let channel = |n: i32| {
            let text = |name: &str| {
                Some(if node.is_valid() { node.child_value_named(name).trim().to_string() } else { String::new() })
                    .filter(|t| !t.is_empty())
            };
            let channel = Channel {
                label: text("label").or(text("name")).unwrap_or(format!("Ch{n}")),
                unit: text("unit").unwrap_or_default(),
                rate: found.nominal_srate(),
            };
            node = node.next_sibling_named("channel");
            channel
        };
        Ok((1..=found.channel_count()).map(channel).collect())
    }

    fn open(found: &StreamInfo) -> Result<Inlet, LslError> {
        // This library sets aside its whole buffer at once. Chunks of one sample keep a sender from holding data back.
        let seconds = super::BUFFER_SECONDS.min((4e6 / found.nominal_srate()) as i32);
        let inlet = StreamInlet::new(found, seconds, 1, false).map_err(failed)?;
        inlet.open_stream(2.0).map_err(failed)?;
        Ok(Inlet { inlet, sample: Vec::new() })
    }

    fn pull(inlet: &mut Inlet, samples: &mut Samples, wait: f64) -> Result<(), LslError> {
        for n in 0..super::MOST_PULLED {
            match inlet.inlet.pull_sample_buf(&mut inlet.sample, if n == 0 { wait } else { 0.0 }) {
                Err(cause) if n == 0 => return Err(failed(cause)),
                Ok(0.0) | Err(_) => break,
                Ok(stamp) => samples.stamps.push(stamp),
            }
            samples.values.extend(&inlet.sample);
        }
        Ok(())
    }

    fn correction(inlet: &Inlet) -> Option<f64> {
        inlet.inlet.time_correction(0.0).ok().map(|correction| correction - offset())
    }

    fn offer(offer: &Offer) -> Result<Outlet, LslError> {
        let (offer, (requests, inbox), (done, created)) = (offer.clone(), unbounded::<Request>(), bounded(1));
        let own = move || match create(&offer) {
            Ok(outlet) => {
                _ = done.send(Ok(()));
                inbox.iter().for_each(|request| request(&outlet));
            }
            Err(error) => _ = done.send(Err(error)),
        };
        std::thread::Builder::new().spawn(own).map_err(failed)?;
        created.recv().map_err(failed)?.map(|()| Outlet(requests))
    }

    fn has_consumers(outlet: &Outlet) -> bool {
        outlet.ask(|outlet| Ok(outlet.have_consumers())).unwrap_or(false)
    }

    fn push(outlet: &Outlet, values: &[f32], stamp: f64) -> Result<(), LslError> {
        let values = values.to_vec();
        outlet.ask(move |outlet| outlet.push_sample_ex(&values, stamp + offset(), true))
    }

    fn mark(outlet: &Outlet, text: &str, stamp: f64) -> Result<(), LslError> {
        let texts = vec![text.to_string()];
        outlet.ask(move |outlet| outlet.push_sample_ex(&texts, stamp + offset(), true))
    }
}
