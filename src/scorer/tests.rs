use super::*;
use crate::signal::Role;
use crate::simulate::{self, Mouse, Protocol};
use crate::testing::{mutate, seeded, split};
use proptest::prelude::*;

const BOTH: [Role; 2] = [Role::Eeg, Role::Emg];

fn signal(seed: u64, rate: f64, seconds: f64, protocol: Protocol) -> Vec<Frame> {
    let mut mouse = Mouse::new(seed, rate, protocol);
    (0..(rate * seconds) as usize).map(|_| mouse.sample()).map(|[eeg, emg]| [eeg, emg, 0.0, 0.0]).collect()
}

fn score<'a>(rate: f64, mode: Mode, pieces: impl IntoIterator<Item = Piece<'a>>, finish: bool) -> Vec<Scored> {
    let (model, montage) =
        (Model::built_in(&BOTH), Montage { rate, roles: BOTH.into(), channels: simulate::channels(rate) });
    let mut preparer = Preparer::new(&model.metadata, &montage, &Settings::default());
    let (mut classifier, mut scored) = (Classifier::new(&model, mode, true).unwrap(), Vec::new());
    pieces
        .into_iter()
        .for_each(|piece| preparer.push(piece, |input| classifier.push(input, &mut |s| scored.push(s)).unwrap()));
    if finish {
        classifier.finish(&mut |s| scored.push(s)).unwrap();
    }
    scored
}

fn epochs(scored: &[Scored]) -> Vec<Epoch> {
    scored.iter().filter_map(|scored| if let Scored::Epoch(epoch) = scored { Some(*epoch) } else { None }).collect()
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn chunk_size_changes_no_result(seed: u64, rate in 100.0..2000.0, sizes in prop::collection::vec(1..700usize, 1..6)) {
        let frames = signal(seed, rate, 40.0, Protocol::default());
        let in_pieces = score(rate, Mode::Streamed(1), split(&frames, &sizes).into_iter().map(Piece::Frames), true);
        prop_assert_eq!(in_pieces, score(rate, Mode::Streamed(1), [Piece::Frames(&frames)], true));
    }

    #[test]
    fn no_output_depends_on_later_samples(seed: u64, rate in 100.0..2000.0, seconds in 1.0..39.0) {
        let (one, other, cut) = (signal(seed, rate, 40.0, Protocol::default()), signal(!seed, rate, 40.0, Protocol::default()), (seconds * rate) as usize);
        let run = |rest: &[Frame]| score(rate, Mode::Streamed(1), [Piece::Frames(&one[..cut]), Piece::Frames(rest)], false);
        let (kept, changed) = (run(&one[cut..]), run(&other[cut..]));
        let before = kept.iter().take_while(|scored| !matches!(scored, Scored::Update(update) if update.time > seconds)).count();
        prop_assert!(before >= 3 && kept[..before] == changed[..before] && kept != changed);
    }

    #[test]
    fn every_epoch_comes_once_whatever_the_gaps(parts in prop::collection::vec((0.0..20.0, 0.0..20.0f64), 1..5), block in prop::sample::select(vec![1, 256])) {
        let frames = signal(1, 128.0, 20.0, Protocol::default());
        let pieces = parts.iter().flat_map(|&(seconds, gap): &(f64, f64)| [Piece::Frames(&frames[..(seconds * 128.0) as usize]), Piece::Gap(gap)]);
        let (all, total) = (epochs(&score(128.0, Mode::Streamed(block), pieces, true)), parts.iter().map(|part| part.0 + part.1).sum::<f64>());
        prop_assert!(all.iter().zip(0..).all(|(epoch, n)| epoch.start == 4.0 * f64::from(n)));
        prop_assert!((all.last().map_or(0.0, |last| last.span().end()) - total).abs() < 0.3);
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn damaged_metadata_is_refused_or_runs(seed: u64) {
        let mut proto = Model::built_in(&BOTH).proto.clone();
        proto.metadata_props[0].value = String::from_utf8_lossy(&mutate(proto.metadata_props[0].value.as_bytes(), seed)).into();
        if let Ok(model) = Model::parse("damaged", &prost::Message::encode_to_vec(&proto)) {
            prop_assert!(model.metadata.check().is_ok());
            _ = Classifier::new(&model, Mode::Streamed(1), true);
        }
    }
}

#[test]
fn streamed_blocks_and_whole_windows_agree() {
    let frames = signal(5, 256.0, 100.0, Protocol::default());
    let values = |mode| {
        let p = |scored: Scored| match scored {
            Scored::Update(update) => update.p.0,
            Scored::Epoch(epoch) => epoch.p.0,
        };
        Vec::from_iter(score(256.0, mode, [Piece::Frames(&frames)], true).into_iter().flat_map(p))
    };
    assert!(Model::built_in(&BOTH).stream(Mode::Streamed(1)).unwrap().is_streamed());
    let whole = values(Mode::Windowed);
    for streamed in [values(Mode::Streamed(1)), values(Mode::Streamed(256))] {
        assert_eq!(streamed.len(), whole.len());
        assert!(streamed.iter().zip(&whole).all(|(a, b)| (a - b).abs() < 1e-4));
    }
}

#[test]
fn bad_signal_is_an_artifact_and_spoils_nothing_after_it() {
    let clean = signal(2, 200.0, 900.0, Protocol::default());
    let stages = |frames: &[Frame]| {
        Vec::from_iter(
            epochs(&score(200.0, Mode::Streamed(256), [Piece::Frames(frames)], true)).iter().map(|e| e.stage.merged()),
        )
    };
    let expected = stages(&clean);
    for value in [f32::NAN, f32::INFINITY, 0.0, 1e30] {
        let mut frames = clean.clone();
        frames[80_000..88_000].fill([value; 4]);
        let got = stages(&frames);
        assert_eq!(got[100..110], [Stage::Artifact; 10], "{value}");
        assert!(got[115..].iter().zip(&expected[115..]).filter(|(a, b)| a != b).count() <= 5, "{value}");
    }
}

#[test]
fn a_start_on_wake_alone_is_scored_as_wake() {
    let awake = Protocol { deprivation: Some((-20_000.0, 30_000.0)), ..Protocol::default() };
    let all = Vec::from_iter((1..=8).flat_map(|seed| {
        epochs(&score(128.0, Mode::Streamed(256), [Piece::Frames(&signal(seed, 128.0, 1800.0, awake))], true))
    }));
    let count = |stage| all.iter().filter(|epoch| epoch.calibrated && epoch.stage.merged() == stage).count();
    let [wake, nrem, rem] = Stage::MAIN.map(count);
    assert!(rem * 100 < wake && nrem * 50 < wake, "{wake}, {nrem}, {rem}");
}

#[test]
fn stimulated_spans_stay_out_of_calibration() {
    let (mut frames, model) = (signal(3, 128.0, 400.0, Protocol::default()), Model::built_in(&BOTH));
    let calibration = |frames: &[Frame], stimulated: bool| {
        let montage = Montage { rate: 128.0, roles: BOTH.into(), channels: simulate::channels(128.0) };
        let mut preparer = Preparer::new(&model.metadata, &montage, &Settings::default());
        stimulated.then(|| preparer.stimulated.add(200.0, 400.0));
        preparer.push(Piece::Frames(frames), |_| {});
        preparer.conditioner.calibration().clone()
    };
    frames[128 * 200..].iter_mut().for_each(|frame| frame[0] *= 3.0);
    assert_eq!(calibration(&frames, true), calibration(&frames[..128 * 200], false));
    assert_ne!(calibration(&frames, true), calibration(&frames, false));
}
