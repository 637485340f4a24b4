//! Text files as people save them: any byte-order mark, UTF-16 without one, or a Windows code page.

use super::FileError;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::path::Path;

pub const MAX_BYTES: u64 = 256 << 20;

/// Decodes `bytes`, with every line ending made a plain newline.
pub fn decode(bytes: &[u8]) -> String {
    decode_or_guess(bytes).0
}

/// Also says whether a code page had to be guessed.
fn decode_or_guess(bytes: &[u8]) -> (String, bool) {
    let head = &bytes[..bytes.len().min(512)];
    let zeros = |first: usize| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let utf32 = |read: fn([u8; 4]) -> u32| {
        bytes.as_chunks().0.iter().skip(1).map(|&c| char::from_u32(read(c)).unwrap_or('\u{fffd}')).collect()
    };
    let (text, guessed): (String, _) = match bytes {
        [0xff, 0xfe, 0, 0, ..] => (utf32(u32::from_le_bytes), false),
        [0, 0, 0xfe, 0xff, ..] => (utf32(u32::from_be_bytes), false),
        _ => {
            let encoding = match Encoding::for_bom(bytes) {
                Some((marked, _)) => marked,
                None if zeros(1) > head.len() / 4 => UTF_16LE,
                None if zeros(0) > head.len() / 4 => UTF_16BE,
                None if str::from_utf8(bytes).is_ok() => UTF_8,
                None => WINDOWS_1252,
            };
            (encoding.decode(bytes).0.into_owned(), encoding == WINDOWS_1252)
        }
    };
    let text = text
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace(['\u{feff}', '\u{1a}', '\u{200b}'], "")
        .replace('\u{a0}', " ");
    (text, guessed)
}

pub fn read(path: &Path) -> Result<String, FileError> {
    let bytes = super::read_bounded(path, MAX_BYTES)?;
    let (text, guessed) = decode_or_guess(&bytes);
    if guessed {
        tracing::warn!(
            "{} is not UTF-8, and is read as Windows-1252; if names look wrong, save it as UTF-8",
            path.display()
        );
    }
    Ok(text)
}

/// Reads a TOML file strictly. The error shows the line.
pub fn read_toml<T: serde::de::DeserializeOwned>(path: &Path) -> Result<(T, String), FileError> {
    let text = read(path)?;
    let value = toml::from_str(&text).map_err(|error| {
        let hint = if error.message().contains("escape") { "\n  put a Windows path in single quotes" } else { "" };
        FileError::invalid(path, format!("{}{hint}", error.to_string().trim_end()))
    })?;
    Ok((value, text))
}
