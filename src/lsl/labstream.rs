//! The default back end, in Rust alone.

use super::{Backend, LslError, Offer, Samples, Stream, failed};
use crate::{clock::seconds, signal::Channel};
use labstream::{Buffer, Chunk, Format, Inlet, Outlet, Query, StreamInfo};

pub struct Labstream;

/// Each outlet's threads look for new listeners 60 times a second, which for hundreds of outlets takes most of a core.
/// Threads inherit their timer slack, so this slows that down. Samples do not wait on a timer, and are not delayed.
fn with_lax_timers<T>(start_threads: impl FnOnce() -> T) -> T {
    // Zero restores the default.
    let set_slack = |_nanoseconds: std::ffi::c_ulong| {
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_timerslack(_nanoseconds).ok();
    };
    set_slack(250_000_000);
    let started = start_threads();
    set_slack(0);
    started
}

impl Backend for Labstream {
    type Found = StreamInfo;
    type Inlet = (Inlet, Chunk<f32>);
    type Outlet = Outlet;

    fn configure(text: &str) -> Result<(), LslError> {
        labstream_net::config::Ini::parse(text).map_err(failed)?;
        labstream_net::config::set_content(text);
        Ok(())
    }

    fn resolve(wait: f64) -> Result<Vec<(Stream, StreamInfo)>, LslError> {
        let describe = |info: StreamInfo| {
            let stream = Stream {
                name: info.name().into(),
                stream_type: info.stream_type().into(),
                source_id: info.source_id().into(),
                host: info.hostname().into(),
                channel_count: info.channel_count(),
                rate: info.rate(),
                numeric: !matches!(info.format(), Format::String | Format::Undefined),
            };
            (stream, info)
        };
        Ok(labstream::resolve_all(&Query::all(), seconds(wait)).map_err(failed)?.into_iter().map(describe).collect())
    }

    fn is_same(one: &StreamInfo, other: &StreamInfo) -> bool {
        // The outlet's unique id is private, and shows only here. A false difference costs a reconnection, no more.
        format!("{one:?}") == format!("{other:?}")
    }

    fn channels(found: &StreamInfo) -> Result<Vec<Channel>, LslError> {
        let full = found.fetch(seconds(2.0)).map_err(failed)?;
        Ok(full
            .channels()
            .into_iter()
            .map(|channel| Channel { label: channel.label, unit: channel.unit, rate: found.rate() })
            .collect())
    }

    fn open(found: &StreamInfo) -> Result<Self::Inlet, LslError> {
        let inlet = Inlet::builder(found)
            .recover(false)
            .buffer(Buffer::Seconds(super::BUFFER_SECONDS.into()))
            .open(seconds(2.0))
            .map_err(failed)?;
        Ok((inlet, Chunk::new(found.channel_count(), super::MOST_PULLED)))
    }

    fn pull((inlet, chunk): &mut Self::Inlet, samples: &mut Samples, wait: f64) -> Result<(), LslError> {
        chunk.clear();
        if inlet.pull_chunk(chunk, seconds(wait)).map_err(failed)? == 0 && inlet.is_finished() && inlet.available() == 0
        {
            return Err(failed("the stream was lost"));
        }
        samples.stamps.extend(chunk.timestamps());
        chunk.iter().for_each(|(_, values)| samples.values.extend(values));
        Ok(())
    }

    fn correction(inlet: &Self::Inlet) -> Option<f64> {
        inlet.0.time_correction()
    }

    fn offer(offer: &Offer) -> Result<Outlet, LslError> {
        let builder = match offer.channels.first() {
            None => StreamInfo::builder(&offer.name, offer.stream_type, Format::String).irregular().channel_count(1),
            Some(first) => {
                let channels =
                    offer.channels.iter().map(|channel| labstream::Channel::new(&channel.label).unit(&channel.unit));
                StreamInfo::builder(&offer.name, offer.stream_type, Format::Float32).rate(first.rate).channels(channels)
            }
        };
        let info = builder.source_id(&offer.source_id()).build().map_err(failed)?;
        with_lax_timers(|| Outlet::new(info)).map_err(failed)
    }

    fn has_consumers(outlet: &Outlet) -> bool {
        outlet.has_consumers()
    }

    fn push(outlet: &Outlet, values: &[f32], stamp: f64) -> Result<(), LslError> {
        outlet.push_at(values, stamp).map_err(failed)
    }

    fn mark(outlet: &Outlet, text: &str, stamp: f64) -> Result<(), LslError> {
        outlet.push_text_at(text, stamp).map_err(failed)
    }
}
