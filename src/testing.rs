//! What the unit tests share.

use crate::random::Random;
use proptest::test_runner::{Config, RngSeed};
use std::path::{Path, PathBuf};

/// `SOMNOD_FUZZ=N` runs N times the cases, with N as the seed.
pub fn seeded(cases: u32) -> Config {
    let times = std::env::var("SOMNOD_FUZZ").ok().and_then(|n| n.parse().ok()).unwrap_or(1);
    Config {
        cases: cases * times,
        rng_seed: RngSeed::Fixed(times.into()),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Cuts `items` into pieces of these sizes, over and over.
pub fn split<'a, T>(mut items: &'a [T], sizes: &[usize]) -> Vec<&'a [T]> {
    sizes
        .iter()
        .cycle()
        .map_while(|&size| items.split_off(..size.min(items.len())).filter(|piece| !piece.is_empty()))
        .collect()
}

/// A damaged copy of a valid input: changed, repeated and dropped bytes, and numbers at their extremes.
pub fn mutate(valid: &[u8], seed: u64) -> Vec<u8> {
    let extremes: [&[u8]; 10] =
        [b"-1", b"0", b"99999999", b"1e308", b"nan", b"inf", b"1e-300", b"\xff\xff\xff\x7f", b"\"", b"\n"];
    let (mut bytes, mut r) = (valid.to_vec(), Random::new(seed, 0));
    for _ in 0..=r.below(4) {
        let reach = r.choose(&[1024, usize::MAX]).min(bytes.len());
        let (at, extreme) = (r.below(reach), r.choose(&extremes));
        let end = (at + r.below(24)).min(bytes.len());
        match r.below(12) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..end)),
            2 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
            3..8 => bytes[at..].iter_mut().zip(extreme).for_each(|(byte, new)| *byte = *new),
            _ => bytes[at..].iter_mut().take(1).for_each(|byte| *byte = r.below(256) as u8),
        }
    }
    bytes
}

/// A file that lasts as long as the returned folder.
pub fn file(name: &str, bytes: impl AsRef<[u8]>) -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    (folder, path)
}

pub fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
