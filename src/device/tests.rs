use super::pinnacle::{Pod, control};
use super::{emulator::Emulator, *};
use crate::testing::{seeded, split};
use proptest::prelude::*;

const KINDS: [Kind; 5] = [Kind::Pinnacle8206, Kind::Pinnacle8401, Kind::Cyton, Kind::CytonDaisy, Kind::Ascii];

fn bytes(hex: &str) -> Vec<u8> {
    hex.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

#[derive(Debug, Default, PartialEq)]
struct Log {
    sent: Vec<u8>,
    samples: Vec<Vec<f32>>,
    lost: u32,
}

impl Log {
    fn hear(&mut self, heard: Heard) {
        match heard {
            Heard::Send(bytes) => self.sent.extend(bytes),
            Heard::Sample(values) => self.samples.push(values.to_vec()),
            Heard::Lost { count, .. } => self.lost += count,
            Heard::Ready(_) | Heard::Answer { .. } => {}
        }
    }
}

/// Runs the handshake up to the moment before the first sample.
fn connect(kind: Kind, emulator: &mut Emulator) -> Result<Box<dyn Amplifier>, DeviceError> {
    let (mut amplifier, mut log) =
        (Settings::new("", kind, (kind == Kind::Ascii).then_some(250.0)).amplifier(&[1]), Log::default());
    for _ in 0..8 {
        amplifier.wait(&mut |heard| log.hear(heard))?;
        for _ in 0..20 {
            emulator.receive(&std::mem::take(&mut log.sent));
            amplifier.receive(&std::mem::take(&mut emulator.out), &mut |heard| log.hear(heard))?;
        }
    }
    assert!(emulator.streaming && log.samples.is_empty());
    Ok(amplifier)
}

fn decode(kind: Kind, pieces: &[&[u8]]) -> Log {
    let (mut amplifier, mut log) = (connect(kind, &mut Emulator::new(kind, None)).unwrap(), Log::default());
    _ = pieces.iter().try_for_each(|piece| amplifier.receive(piece, &mut |heard| log.hear(heard)));
    log
}

/// The bytes of each of `count` samples.
fn stream(kind: Kind, count: usize) -> Vec<Vec<u8>> {
    let mut emulator = Emulator::new(kind, None);
    connect(kind, &mut emulator).unwrap();
    let sample = |n: usize| {
        emulator.sample([n as f32, -(n as f32)]);
        std::mem::take(&mut emulator.out)
    };
    (0..count).map(sample).collect()
}

fn assert_close(values: &[f32], expected: &[f32]) {
    assert!(
        values.iter().zip(expected).all(|(a, b)| (a - b).abs() <= 2e-4 + 1e-7 * b.abs()),
        "{values:?} {expected:?}"
    );
}

#[test]
fn pinnacle_requests_match_the_vendors_bytes() {
    assert_eq!(control(2, &[]), bytes("02 30 30 30 32 33 44 03"));
    assert_eq!(control(101, &1000u16.to_be_bytes()), bytes("02 30 30 36 35 30 33 45 38 35 34 03"));
    assert_eq!(control(6, &[1]), bytes("02 30 30 30 36 30 31 44 38 03"));
    assert_eq!(Pod::Hr8206.set_pin(0, true), bytes("02 30 30 36 38 30 30 30 31 37 30 03"));
    assert_eq!(Pod::Hr8206.set_pin(0, false), bytes("02 30 30 36 38 30 30 30 30 37 31 03"));
}

#[test]
fn worked_frames_decode_to_their_microvolts() {
    let frames = "02 30 30 42 34 00 00 00 80 00 00 FF FF 41 42 03  02 30 30 42 34 02 80 03 82 02 03 02 7F 39 43 03";
    let log = decode(Kind::Pinnacle8206, &[&bytes(frames)]);
    assert_close(&log.samples.concat(), &[0.0062, -407.2234, 407.2234, 6.4065, -397.6541, -3.1504]);
    assert_eq!((log.samples.len(), log.lost), (2, 1));

    let frame = "02 30 30 42 35 07 00 88 B8 3F FF F0 00 02 00 00 00 00 00 00 00 00 00 00 00 00 00 00 42 31 03";
    assert_close(&decode(Kind::Pinnacle8401, &[&bytes(frame)]).samples[0], &[0.0, -2048.0, 2047.9844, 139.5]);

    let packet = |counter| bytes(&format!("A0 {counter} 00 11 7A FF EE 86 7F FF FF 80 00 00 {} C0", "00 ".repeat(18)));
    let log = decode(Kind::Cyton, &[&packet("00"), &packet("01")]);
    assert_close(&log.samples[0], &[100.0017, -100.0017, 187_500.0, -187_500.02, 0.0]);
}

#[test]
fn a_daisy_pairs_each_odd_packet_with_the_next() {
    let packet = |counter: u8| [&[0xa0, counter, 0, 0, counter][..], &[0; 27], &[0xc0]].concat();
    let log = decode(Kind::CytonDaisy, &[&[0, 1, 2, 3, 6, 7, 8].map(packet).concat()]);
    let counts: Vec<_> = log.samples.iter().map(|s| [s[0], s[8]].map(|x| (x / 0.022_351_744).round())).collect();
    assert_eq!((counts, log.lost), (vec![[1.0, 2.0], [7.0, 8.0]], 2));
}

#[test]
fn ascii_skips_banners_and_counts_bad_lines() {
    let log = decode(Kind::Ascii, &[b"boot v2\neeg: 1 emg: 2\neeg:3\temg:4\r\n5, 6\n\nn?n,1\n7\n8;9e0\n"]);
    assert_eq!((log.samples.concat(), log.lost), (vec![1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 9.0], 2));
}

#[test]
fn a_device_that_is_already_streaming_is_stopped_first() {
    for kind in &KINDS[..4] {
        let mut emulator = Emulator::new(*kind, None);
        connect(*kind, &mut emulator).unwrap();
        (0..50).for_each(|_| emulator.sample([1.0, 2.0]));
        emulator.out.drain(..7);
        connect(*kind, &mut emulator).unwrap();
    }
}

#[test]
fn the_wrong_device_and_a_reboot_are_named() {
    let cause = |kind, real| connect(kind, &mut Emulator::new(real, None)).err().unwrap().to_string();
    assert!(cause(Kind::Pinnacle8206, Kind::Pinnacle8401).contains("is a pinnacle-8401hr"));
    assert!(cause(Kind::CytonDaisy, Kind::Cyton).contains("no Daisy"));
    let mut emulator = Emulator::new(Kind::Pinnacle8206, None);
    let mut amplifier = connect(Kind::Pinnacle8206, &mut emulator).unwrap();
    emulator.reboot();
    assert_eq!(amplifier.receive(&emulator.out, &mut |_| {}), Err(DeviceError::Rebooted));
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn splitting_changes_nothing(kind in 0..5usize, noise: Vec<(u16, u8)>, cuts in prop::collection::vec(1..70usize, 1..9)) {
        let mut all = stream(KINDS[kind], 60).concat();
        noise.iter().take(12).for_each(|&(at, byte)| all.insert(usize::from(at) % all.len(), byte));
        prop_assert_eq!(decode(KINDS[kind], &split(&all, &cuts)), decode(KINDS[kind], &[&all]));
    }

    #[test]
    fn after_noise_every_sample_is_decoded_or_counted(kind in 0..4usize, at in 5..100usize, dropped in 0..100usize, noise: Vec<u8>) {
        let frames = stream(KINDS[kind], 300);
        let log = decode(KINDS[kind], &[&frames[..at].concat(), &noise, &frames[at + dropped..].concat()]);
        prop_assert_eq!((log.samples.len(), log.lost as usize), (300 - dropped, dropped));
        prop_assert!((log.samples.last().unwrap()[usize::from(kind == 1)] - 299.0).abs() < 0.02);
    }

    #[test]
    fn a_corrupt_pinnacle_frame_never_gives_a_sample(kind in 0..2usize, at in 0..16usize, flip in 1..=255u8) {
        let mut frames = stream(KINDS[kind], 20);
        frames[10][at] ^= flip;
        let log = decode(KINDS[kind], &[&frames.concat()]);
        prop_assert_eq!((log.samples.len(), log.lost), (19, 1));
    }
}
