//! Files that users bring and take away.

pub mod edf;
pub mod labels;
pub mod table;
pub mod text;

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

/// A year: no recording is longer, and a file that says so would keep the scorer busy for ever.
const MAX_SECONDS: f64 = 366.0 * 86_400.0;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error("{}: {cause}", path.display())]
    Invalid { path: PathBuf, cause: String },
}

impl FileError {
    pub fn reading(path: &Path) -> impl Fn(io::Error) -> Self {
        |cause| Self::Read { path: path.into(), cause }
    }

    pub fn writing(path: &Path) -> impl Fn(io::Error) -> Self {
        |cause| Self::Write { path: path.into(), cause }
    }

    pub fn invalid(path: &Path, cause: impl ToString) -> Self {
        Self::Invalid { path: path.into(), cause: cause.to_string() }
    }
}

/// The folder that holds `path`, which is the working folder for a bare name.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A whole file, unless it is larger than `limit`.
pub fn read_bounded(path: &Path, limit: u64) -> Result<Vec<u8>, FileError> {
    let (mut bytes, file) = (Vec::new(), std::fs::File::open(path).map_err(FileError::reading(path))?);
    let too_large = file.metadata().is_ok_and(|metadata| metadata.len() > limit);
    if too_large || file.take(limit + 1).read_to_end(&mut bytes).map_err(FileError::reading(path))? as u64 > limit {
        return Err(FileError::invalid(path, format!("it is over {} MB, the limit for such a file", limit >> 20)));
    }
    Ok(bytes)
}

/// A user's text as part of a file name. Different texts give different names.
pub fn file_name(text: &str) -> String {
    let safe = |c: char| c.is_alphanumeric() || "-_".contains(c);
    text.chars()
        .map(
            |c| {
                if safe(c) { c.to_string() } else { c.to_string().bytes().map(|byte| format!("%{byte:02X}")).collect() }
            },
        )
        .collect()
}

/// Writes a whole file so that a kill leaves either the old one or the new one.
pub fn replace_file(path: &Path, bytes: &[u8]) -> Result<(), FileError> {
    let mut partial = path.as_os_str().to_owned();
    partial.push(".partial");
    let write = || {
        let mut file = std::fs::File::create(&partial)?;
        file.write_all(bytes)?;
        file.sync_data()?;
        std::fs::rename(&partial, path)
    };
    write().inspect_err(|_| _ = std::fs::remove_file(&partial)).map_err(FileError::writing(path))
}
