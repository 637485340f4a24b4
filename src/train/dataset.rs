//! Preprocessed signal in a scratch file, and batches drawn from it. Only the labels stay in memory.

use super::recipe::{Augment, Kind, Network};
use crate::dsp::{Input, Quality, TICK, TICK_SECONDS};
use crate::model::Metadata;
use crate::{
    random::Random,
    stage::{Hypnogram, Stage},
};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::{fs::File, path::Path};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Label {
    /// The animal's state; under an artifact, the last one known.
    pub state: Stage,
    pub artifact: bool,
}

impl Label {
    const NONE: Self = Self { state: Stage::Unscored, artifact: false };

    /// The class a network is taught, if it has one for this.
    pub fn class(self, network: &Network) -> Option<Stage> {
        let choices = if self.artifact && !network.artifact_output {
            [Stage::Artifact; 2]
        } else {
            [self.state, self.state.merged()]
        };
        choices.into_iter().find(|stage| network.classes.contains(stage))
    }
}

/// One recording on its way into a [`Dataset`].
#[derive(Default)]
pub struct Prepared {
    bytes: Vec<u8>,
    present: Vec<bool>,
}

impl Prepared {
    pub fn push(&mut self, input: &Input, metadata: &Metadata) {
        self.bytes.extend(metadata.values(input).iter().flat_map(|value| value.to_le_bytes()));
        self.present.push(input.quality != Quality::Missing);
    }
}

pub struct Recording {
    pub animal: String,
    pub lab: String,
    offset: u64,
    pub labels: Vec<Label>,
    /// Where pre-REM was not scored, NREM may be either.
    has_pre_rem: bool,
}

/// A labelled epoch: its recording and its first tick.
pub type Example = (u32, u32);

#[derive(Default)]
pub struct Batch {
    pub size: usize,
    /// Batch x lane x sample, or batch x level x tick.
    pub input: Vec<f32>,
    /// For each head, batch x class x window, with 1 on each class that is right.
    pub targets: Vec<Vec<f32>>,
}

pub struct Dataset {
    pub network: Network,
    pub metadata: Metadata,
    pub recordings: Vec<Recording>,
    file: File,
    /// Where the recording now being added starts, and which of its ticks have signal.
    open: (u64, Vec<bool>),
}

impl Dataset {
    /// The scratch file goes in `folder`, since the system's temporary folder is often held in memory.
    pub fn new(network: Network, metadata: Metadata, folder: &Path) -> io::Result<Self> {
        Ok(Self {
            network,
            metadata,
            recordings: Vec::new(),
            file: tempfile::tempfile_in(folder)?,
            open: (0, Vec::new()),
        })
    }

    fn tick_bytes(&self) -> usize {
        4 * self.metadata.values(&Input::BLANK).len()
    }

    /// Moves more signal into the recording now being added.
    pub fn append(&mut self, part: &mut Prepared) -> io::Result<()> {
        self.file.seek(SeekFrom::End(0))?;
        self.file.write_all(&part.bytes)?;
        part.bytes.clear();
        self.open.1.append(&mut part.present);
        Ok(())
    }

    /// Ends that recording. `flagged` spans keep their stage and count as artifacts for an artifact output.
    pub fn close(&mut self, animal: &str, lab: &str, truth: &Hypnogram, flagged: &Hypnogram) {
        let end = self.open.0 + (self.open.1.len() * self.tick_bytes()) as u64;
        let (offset, present) = std::mem::replace(&mut self.open, (end, Vec::new()));
        let mut state = Stage::Unscored;
        let label = |(tick, present): (usize, bool)| {
            let (start, end) = (tick as f64 * TICK_SECONDS, (tick + 1) as f64 * TICK_SECONDS);
            let stage = if present { truth.majority(start, end) } else { Stage::Unscored };
            state = if stage == Stage::Artifact { state } else { stage };
            let is_flagged = self.network.artifact_output && flagged.majority(start, end) != Stage::Unscored;
            Label { state, artifact: stage == Stage::Artifact || is_flagged }
        };
        let labels = present.into_iter().enumerate().map(label).collect();
        let has_pre_rem = lab == super::simulated::LAB || truth.0.iter().any(|span| span.stage == Stage::PreRem);
        self.recordings.push(Recording { animal: animal.into(), lab: lab.into(), offset, labels, has_pre_rem });
    }

    /// The commonest label of the `count` ticks from `first` on.
    fn label(&self, recording: u32, first: isize, count: usize) -> Label {
        let labels = &self.recordings[recording as usize].labels;
        let (mut states, mut artifacts) = ([0; 6], 0);
        for tick in first..first + count as isize {
            let label = usize::try_from(tick).ok().and_then(|tick| labels.get(tick).copied()).unwrap_or(Label::NONE);
            states[label.state as usize] += 1;
            artifacts += usize::from(label.artifact);
        }
        let state = Stage::ALL.into_iter().max_by_key(|&stage| states[stage as usize]).unwrap_or(Stage::Unscored);
        Label { state, artifact: 2 * artifacts > count }
    }

    pub fn epoch_label(&self, (recording, first): Example) -> Label {
        self.label(recording, first as isize, self.metadata.epoch_ticks())
    }

    /// Every epoch that the network can be taught.
    pub fn examples(&self) -> impl Iterator<Item = Example> {
        let epochs = |(recording, index): (&Recording, u32)| {
            (0..recording.labels.len() as u32).step_by(self.metadata.epoch_ticks()).map(move |tick| (index, tick))
        };
        self.recordings
            .iter()
            .zip(0..)
            .flat_map(epochs)
            .filter(|&example| self.epoch_label(example).class(&self.network).is_some())
    }

    /// Ticks as they were stored; blank outside the recording.
    fn read(&self, recording: u32, first: isize, count: usize) -> io::Result<Vec<f32>> {
        let (recording, size) = (&self.recordings[recording as usize], self.tick_bytes());
        let mut bytes = vec![0; count * size];
        let (from, to) = (first.max(0), (first + count as isize).min(recording.labels.len() as isize));
        if from < to {
            (&self.file).seek(SeekFrom::Start(recording.offset + (from as usize * size) as u64))?;
            (&self.file).read_exact(&mut bytes[(from - first) as usize * size..(to - first) as usize * size])?;
        }
        Ok(bytes.as_chunks().0.iter().map(|&value| f32::from_le_bytes(value)).collect())
    }

    fn add_targets(&self, targets: &mut Vec<f32>, recording: u32, labels: &[Label]) {
        let either = !self.recordings[recording as usize].has_pre_rem;
        let taught: Vec<_> = labels.iter().map(|label| label.class(&self.network)).collect();
        for &class in &self.network.classes {
            targets.extend(
                taught
                    .iter()
                    .map(|&taught| f32::from(taught == Some(class) || (either && taught == Some(class.merged())))),
            );
        }
    }

    /// What the network reads of each example, `extra` ticks longer at a random place around it.
    pub fn batch(
        &self,
        examples: &[Example],
        extra: usize,
        augment: &Augment,
        random: &mut Random,
    ) -> io::Result<Batch> {
        let (network, width) = (&self.network, self.tick_bytes() / 4);
        let reach = self.metadata.reach_ticks();
        let (ticks, before) =
            (reach + extra, (reach - self.metadata.margin_ticks() - self.metadata.epoch_ticks()) as isize);
        let margin = augment.margin(ticks * TICK).div_ceil(TICK);
        let heads = 1 + usize::from(network.kind == Kind::Live) + usize::from(network.artifact_output);
        let mut batch = Batch { size: examples.len(), targets: vec![Vec::new(); heads], ..Batch::default() };
        for &(recording, tick) in examples {
            let first = tick as isize - before - random.below(extra + 1) as isize;
            let stored = self.read(recording, first - margin as isize, ticks + 2 * margin)?;
            if self.metadata.reads_levels() {
                (0..width).for_each(|level| batch.input.extend(stored.chunks_exact(width).map(|tick| tick[level])));
            } else {
                let draw = augment.draw(ticks * TICK, random);
                for lane in 0..network.channels.len() {
                    let source: Vec<f32> =
                        stored.chunks_exact(width).flat_map(|tick| &tick[lane * TICK..][..TICK]).copied().collect();
                    let start = batch.input.len();
                    batch.input.resize(start + ticks * TICK, 0.0);
                    draw.apply(&source, &mut batch.input[start..]);
                    augment.roughen(lane, &mut batch.input[start..], random);
                }
            }
            let labels = |offset: isize, count| {
                (0..=extra as isize).map(|n| self.label(recording, first + n + offset, count)).collect::<Vec<_>>()
            };
            let epochs = labels(before, self.metadata.epoch_ticks());
            self.add_targets(&mut batch.targets[0], recording, &epochs);
            if network.kind == Kind::Live {
                self.add_targets(&mut batch.targets[1], recording, &labels(reach as isize - 1, 1));
            }
            for artifact in [false, true].into_iter().filter(|_| network.artifact_output) {
                let marks =
                    epochs.iter().map(|label| f32::from(label.artifact == artifact && label.state != Stage::Unscored));
                batch.targets[heads - 1].extend(marks);
            }
        }
        Ok(batch)
    }
}
