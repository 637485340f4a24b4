use super::*;
use crate::formats::FileError;
use crate::signal::Role;
use crate::testing::{file, mutate, seeded};
use proptest::prelude::*;
use std::io::Cursor;

/// Four one-second records of a ramp at 200 Hz and another at 100 Hz.
fn sample() -> Vec<u8> {
    let signals = vec![Signal::spanning("EEG", "uV", 32767.0, 200, 2), Signal::spanning("EMG", "uV", 32767.0, 100, 2)];
    let mut writer = EdfWriter::new(Cursor::new(Vec::new()), Header::new("m1", None, 2, 1.0, signals, 60));
    for record in 0..4 {
        writer
            .write_record(&Vec::from_iter(
                (0..200).map(|n| [(200 * record + n) as f32, (200 * record + 2 * n) as f32, 0.0, 0.0]),
            ))
            .unwrap();
    }
    writer.annotate(&Annotation { onset: 1.5, duration: 2.0, text: "Größe".into() });
    writer.amend().unwrap();
    writer.output().get_ref().clone()
}

fn changed(old: &[u8], new: &[u8], mut bytes: Vec<u8>) -> Vec<u8> {
    let at = bytes.windows(old.len()).position(|window| window == old).unwrap();
    bytes[at..at + new.len()].copy_from_slice(new);
    bytes
}

/// The gap before each record, and all frames.
fn read(bytes: &[u8]) -> Result<(Vec<f64>, Vec<crate::signal::Frame>), FileError> {
    let (_folder, path) = file("a.edf", bytes);
    let (mut reader, mut stretch, mut all) =
        (FrameReader::new(EdfReader::open(&path)?), Stretch::default(), (Vec::new(), Vec::new()));
    let channels = reader.edf.header.channels();
    let lanes = Vec::from_iter((0..channels.len()).filter(|&n| channels[n].rate > 0.0).take(2).map(|n| (n, Role::Eeg)));
    while reader.advance()? {
        reader.read(&lanes, &mut stretch);
        all.0.push(stretch.gap);
        all.1.extend(&stretch.frames);
    }
    EdfReader::open(&path)?.all_annotations().map(|_| all)
}

#[test]
fn a_slower_channel_is_interpolated_across_records() {
    let frames = read(&sample()).unwrap().1;
    assert!(frames.len() == 800 && frames[2..].iter().all(|frame| frame[1] == frame[0] - 2.0));
}

#[test]
fn a_late_annotation_is_kept() {
    let (_folder, path) = file("a.edf", sample());
    assert_eq!(
        EdfReader::open(&path).unwrap().all_annotations().unwrap(),
        [Annotation { onset: 1.5, duration: 2.0, text: "Größe".into() }]
    );
}

#[test]
fn an_unknown_count_a_cut_record_and_latin_1_read() {
    let bytes = changed(b"uV", b"\xb5V", changed(b"4       1 ", b"-1", sample()));
    assert_eq!(read(&bytes[..bytes.len() - 5]).unwrap().1.len(), 600);
    assert_eq!(Header::read(&mut &bytes[..]).unwrap().channels()[0].unit, "µV");
}

#[test]
fn only_a_discontinuous_file_has_gaps() {
    let late = changed(b"+3\x14\x14", b"+9", sample());
    assert_eq!(read(&late).unwrap().0, [0.0; 4]);
    assert_eq!(read(&changed(b"EDF+C", b"EDF+D", late)).unwrap().0, [0.0, 0.0, 0.0, 6.0]);
}

#[test]
fn absurd_sizes_are_refused() {
    for (old, new) in [
        (&b"200     100     "[..], &b"9999999999999999"[..]),
        (b"1       3   ", b"1       9999"),
        (b"1       3   ", b"9999999 "),
    ] {
        assert!(read(&changed(old, new, sample())).is_err());
    }
}

#[test]
fn a_fractional_rate_gets_a_record_that_holds_it() {
    let (samples, seconds) = record_shape(992.06);
    assert!((samples as f64 / seconds - 992.06).abs() < 1e-5);
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn a_damaged_file_gives_an_error_or_no_more_than_it_holds(seed: u64, discontinuous: bool) {
        let bytes = mutate(&changed(b"EDF+C", if discontinuous { b"EDF+D" } else { b"EDF+C" }, sample()), seed);
        prop_assert!(read(&bytes).ok().is_none_or(|(gaps, frames)| frames.len() <= bytes.len() && gaps.iter().all(|gap| *gap >= 0.0)));
    }
}
