//! Signal on disk, from one EDF file or from a recorded run, played through the live pipeline.

pub mod journal;
mod run;
mod score;

pub use run::recorded;
pub use score::{Outcome, Scorer, warn_of_amplitude};

use crate::dsp::Calibration;
use crate::formats::FileError;
use crate::formats::edf::{EdfReader, FrameReader, Stretch};
use crate::scorer::{self, Piece, Preparer, Stimulated};
use crate::signal::{Montage, Role, Wanted};
use std::path::{Path, PathBuf};

/// One animal's signal.
#[derive(Clone)]
pub struct Recording {
    pub animal: String,
    pub montage: Montage,
    /// The local time of the first sample.
    pub start: Option<jiff::civil::DateTime>,
    pub seconds: f64,
    /// How it was scored live: the settings, the model's name and its SHA-256.
    pub live: Option<(scorer::Settings, String, String)>,
    calibration: Option<Calibration>,
    stimulated: Stimulated,
    signal: Signal,
}

#[derive(Clone)]
enum Signal {
    File(PathBuf, Vec<(usize, Role)>),
    Run(run::Files),
}

/// Takes a piece of signal and its rate. False asks for no more.
type Player<'a> = &'a mut dyn FnMut(Piece, f64) -> bool;

impl Recording {
    #[cfg(feature = "train")]
    pub fn open(path: &Path, wanted: &Wanted, needed: Option<&[Role]>) -> Result<Self, FileError> {
        Self::of_file(path, &EdfReader::open(path)?, wanted, needed)
    }

    pub fn of_file(path: &Path, edf: &EdfReader, wanted: &Wanted, needed: Option<&[Role]>) -> Result<Self, FileError> {
        let channels = edf.header.channels();
        if channels.is_empty() || edf.records == 0 {
            return Err(FileError::invalid(path, "it holds no signal"));
        }
        let lanes = wanted.pick(&channels, needed).map_err(|error| FileError::invalid(path, format!("it {error}")))?;
        Ok(Self {
            animal: path.file_stem().unwrap_or_default().to_string_lossy().into(),
            montage: Montage::new(&channels, &lanes),
            start: edf.header.start,
            seconds: edf.duration,
            live: None,
            calibration: None,
            stimulated: Stimulated::default(),
            signal: Signal::File(path.into(), lanes),
        })
    }

    pub fn preparer(&self, metadata: &crate::model::Metadata, settings: &scorer::Settings) -> Preparer {
        let mut preparer = Preparer::new(metadata, &self.montage, settings);
        preparer.stimulated = self.stimulated.clone();
        self.calibration.clone().into_iter().for_each(|calibration| preparer.conditioner.restore(calibration));
        preparer
    }

    /// Calls `each` with `preparer`, set to the right rate, and with every piece in turn, until it returns false.
    pub fn play(
        &self,
        preparer: &mut Preparer,
        mut each: impl FnMut(&mut Preparer, Piece) -> bool,
    ) -> Result<(), FileError> {
        let mut last_rate = self.montage.rate;
        let mut player = |piece: Piece, rate: f64| {
            if std::mem::replace(&mut last_rate, rate) != rate {
                preparer.frontend.set_rate(rate);
            }
            each(preparer, piece)
        };
        let (path, lanes) = match &self.signal {
            Signal::Run(files) => return files.play(&mut player),
            Signal::File(path, lanes) => (path, lanes),
        };
        let (mut reader, mut stretch, rate) =
            (FrameReader::new(EdfReader::open_quietly(path)?), Stretch::default(), self.montage.rate);
        while reader.advance()? {
            reader.read(lanes, &mut stretch);
            if !((stretch.gap == 0.0 || player(Piece::Gap(stretch.gap), rate))
                && player(Piece::Frames(&stretch.frames), rate))
            {
                break;
            }
        }
        Ok(())
    }
}
