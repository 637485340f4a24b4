//! Fills a dataset with simulated mice, through the daemon's own signal path.

use super::dataset::{Dataset, Prepared};
use super::recipe::Simulated;
use crate::scorer::{Piece, Preparer, Settings};
use crate::signal::{Channel, Frame, Montage, Role};
use crate::simulate::{Mouse, Protocol};
use crate::{model::Metadata, random::Random, stage::Hypnogram};

pub const LAB: &str = "simulated";
/// Training mice have seeds with this bit set, so no mouse of `somnod simulate` with a smaller seed was trained on.
const TRAINING_SEEDS: u64 = 1 << 63;

fn record(metadata: &Metadata, plan: Simulated, mut random: Random) -> (Prepared, Hypnogram) {
    let r = &mut random;
    let long = r.chance(0.2);
    let seconds = 3600.0 * plan.hours.unwrap_or(if long { r.uniform(0.7, 2.6) } else { r.uniform(0.12, 0.45) });
    let rate = r.choose(&[100.0, 128.0, 128.0, 128.0, 200.0, 200.0, 250.0, 256.0, 256.0, 400.0, 512.0, 992.06]);
    let deprived = (long && r.chance(0.15)).then(|| (r.uniform(-0.3, 0.4) * seconds, 0.5 * seconds));
    // A mouse that has just been plugged in is awake.
    let handled = r.chance(0.2).then(|| (-1000.0, 1000.0 + r.uniform(0.0, 400.0)));
    let protocol =
        Protocol { deprivation: deprived.or(handled), longest_wake: r.chance(0.8).then_some(400.0), early_rem: false };
    let mut mouse = Mouse::new(TRAINING_SEEDS | r.uniform(0.0, 1e15) as u64, rate, protocol);
    let gain_change = r.chance(0.12).then(|| r.uniform(0.0, seconds) as usize);
    let roles = metadata.channels.clone();
    let montage = Montage { rate, channels: vec![Channel::microvolts("", rate); roles.len()], roles };
    let mut preparer = Preparer::new(metadata, &montage, &Settings::default());
    let (mut prepared, mut truth, mut frames) = (Prepared::default(), Hypnogram::default(), Vec::<Frame>::new());
    for second in 0..seconds as usize {
        if gain_change == Some(second) {
            let factor = (0.8 * r.normal()).exp();
            mouse.change_gain(r.choose(&[[factor, factor], [factor, 1.0], [1.0, factor]]));
        }
        frames.clear();
        frames.extend((0..rate as usize).map(|_| {
            let [eeg, emg] = mouse.labelled_sample(&mut truth);
            std::array::from_fn(|lane| if montage.roles.get(lane) == Some(&Role::Emg) { emg } else { eeg })
        }));
        let piece =
            if r.chance(1.0 / 2000.0) { Piece::Gap(frames.len() as f64 / rate) } else { Piece::Frames(&frames) };
        preparer.push(piece, |input| prepared.push(&input, metadata));
    }
    (prepared, truth)
}

pub fn fill(dataset: &mut Dataset, plan: Simulated, seed: u64) -> std::io::Result<()> {
    let bar = super::progress(plan.mice, "simulating");
    let (metadata, workers) = (&dataset.metadata.clone(), crate::cores());
    std::thread::scope(|scope| {
        let start = |worker: usize| {
            let (sender, receiver) = crossbeam_channel::bounded(8);
            let mut mice = (worker..plan.mice).step_by(workers);
            scope.spawn(move || {
                mice.try_for_each(|n| sender.send(record(metadata, plan, Random::new(seed, 1000 + n as u64))).ok())
            });
            receiver
        };
        let queues: Vec<_> = (0..workers).map(start).collect();
        for (n, queue) in queues.iter().cycle().take(plan.mice).enumerate() {
            let (mut prepared, truth) = queue.recv().map_err(std::io::Error::other)?;
            dataset.append(&mut prepared)?;
            dataset.close(&format!("simulated-{n}"), LAB, &truth, &Hypnogram::default());
            bar.inc(1);
        }
        Ok(())
    })
}
