//! What stage names and codes mean. Numbers mean nothing until a file's layout or the user says so.

use crate::stage::Stage::{self, *};
use std::{collections::BTreeMap, str::FromStr};

/// A stage, and whether the scorer flagged the epoch as holding an artifact all the same.
pub type Mark = (Stage, bool);

fn plain(name: &str) -> String {
    let name = name.trim().to_lowercase().replace(',', ".");
    match name.parse::<f64>() {
        Ok(number) if number.is_finite() => number.to_string(),
        _ => name.chars().filter(|c| c.is_alphanumeric() || *c == '?').collect(),
    }
}

/// The meaning of a name that means the same wherever it is known to be used.
pub fn common(name: &str) -> Option<Mark> {
    let word = |word: &str| match word {
        "w" | "wake" | "awake" | "wk" | "waking" | "wakefulness" | "activewake" | "quietwake" | "rw"
        | "sleepmovement" => Some(Wake),
        "n" | "nr" | "nrem" | "nonrem" | "nrems" | "sws" | "slowwave" | "n1" | "n2" | "n3" | "n4" => Some(Nrem),
        "prerem" => Some(PreRem),
        "r" | "rem" | "rems" | "paradoxical" | "ps" => Some(Rem),
        "art" | "artifact" | "artefact" | "artifacts" | "movementtime" => Some(Artifact),
        "" | "?" | "unscored" | "undefined" | "unknown" | "nan" | "none" | "doubt" => Some(Unscored),
        _ => None,
    };
    if name.trim().eq_ignore_ascii_case("n/a") {
        return Some((Unscored, false));
    }
    let name = plain(name);
    let staged = name.strip_prefix("sleepstage").and_then(|rest| word(rest).or(word(&format!("n{rest}"))));
    let flagged = ["x", "artifact", "artefact"]
        .iter()
        .find_map(|end| word(name.strip_suffix(end)?).filter(|stage| stage.is_known()));
    let prefixed = name.strip_prefix("sleep").filter(|rest| !rest.is_empty()).and_then(word);
    word(&name).or(staged).or(prefixed).map(|stage| (stage, false)).or(flagged.map(|stage| (stage, true)))
}

/// Codes with a meaning in one file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Codes(BTreeMap<String, Mark>);

impl Codes {
    fn of(clean: &[(&str, Stage)], flagged: &[(&str, Stage)]) -> Self {
        let marks = clean.iter().map(|row| (row, false)).chain(flagged.iter().map(|row| (row, true)));
        Self(marks.map(|(&(code, stage), flag)| (code.into(), (stage, flag))).collect())
    }

    pub fn sirenia() -> Self {
        Self::of(
            &[("0", Artifact), ("1", Wake), ("2", Nrem), ("3", Rem), ("255", Unscored)],
            &[("129", Wake), ("130", Nrem), ("131", Rem)],
        )
    }

    pub fn sleepsign() -> Self {
        let flagged = [("wa", Wake), ("ws", Wake), ("wb", Wake), ("na", Nrem), ("nb", Nrem), ("ra", Rem), ("rb", Rem)];
        Self::of(&[("s", Nrem), ("m", Wake), ("no", Unscored)], &flagged)
    }

    pub fn neuroscore() -> Self {
        Self::of(&[("s", Nrem), ("p", Rem), ("x", Artifact)], &[])
    }

    pub fn insert(&mut self, code: &str, mark: Mark) {
        self.0.insert(plain(code), mark);
    }

    pub fn get(&self, code: &str) -> Option<Mark> {
        self.0.get(&plain(code)).copied()
    }
}

impl FromStr for Codes {
    type Err = String;

    /// `1=Wake,2=NREM`, or `accusleep` for that program's default digits.
    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("accusleep") {
            return Ok(Self::of(&[("1", Rem), ("2", Wake), ("3", Nrem), ("4", Unscored), ("-1", Unscored)], &[]));
        }
        let mut codes = Self::default();
        for pair in text.split([',', ';']).filter(|pair| !pair.trim().is_empty()) {
            let (code, name) =
                pair.split_once('=').ok_or(format!("{pair:?} is not CODE=STAGE, as in 1=Wake,2=NREM,3=REM"))?;
            let mark = common(name).map_or_else(|| name.parse().map(|stage| (stage, false)), Ok);
            codes.insert(code, mark.map_err(|error| error.to_string())?);
        }
        Ok(codes)
    }
}
