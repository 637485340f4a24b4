//! Channels: what a source offers, and how an animal's EEG and EMG are picked from them.

use serde::{Deserialize, Serialize};
use std::{fmt, ops::RangeInclusive};

/// The most channels that one animal's network reads.
pub const MAX_LANES: usize = 4;
pub const RATES_HZ: RangeInclusive<f64> = 100.0..=30_000.0;

/// One sample of an animal's channels, EEG first.
pub type Frame = [f32; MAX_LANES];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Eeg,
    Emg,
}

impl Role {
    /// The name of the flag and of the config key.
    pub fn key(self) -> &'static str {
        if self == Role::Eeg { "eeg" } else { "emg" }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Channel {
    pub label: String,
    pub rate: f64,
    pub unit: String,
}

impl Channel {
    pub fn microvolts(label: impl Into<String>, rate: f64) -> Self {
        Self { label: label.into(), rate, unit: "uV".into() }
    }
}

/// Microvolts in one `unit`, however it is spelt. Some LSL senders give a power of ten of volts.
pub fn microvolts_per(unit: &str) -> Option<f64> {
    match unit.trim().to_lowercase().trim_end_matches('s') {
        "v" | "volt" | "0" => Some(1e6),
        "mv" | "millivolt" | "-3" => Some(1e3),
        "uv" | "µv" | "μv" | "microvolt" | "-6" => Some(1.0),
        "nv" | "nanovolt" | "-9" => Some(1e-3),
        _ => None,
    }
}

/// The channels a user asked for, each a label or a number counted from 1.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wanted {
    pub eeg: Vec<String>,
    /// `none` scores from the EEG alone.
    pub emg: Option<String>,
}

/// The labels on offer, for an error message.
#[derive(Debug)]
pub struct Offer(Vec<String>);

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown: Vec<_> =
            self.0.iter().take(64).zip(1..).map(|(l, n)| format!("{} ({n})", l.escape_debug())).collect();
        write!(f, "it has: {}{}", shown.join(", "), if self.0.len() > shown.len() { ", ..." } else { "" })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum PickError {
    #[error("has no channel {name:?}\n  {offer}\n  set --{key} (`{key}` in a config) to a label or number")]
    Missing { name: String, key: &'static str, offer: Offer },
    #[error("has several channels labelled {name:?}\n  {offer}\n  set --{key} (`{key}` in a config) to a number")]
    Repeated { name: String, key: &'static str, offer: Offer },
    #[error("does not show which channel is the {}\n  {offer}\n  set --{key} (`{key}` in a config) to a label or number", key.to_uppercase())]
    Unclear { key: &'static str, offer: Offer },
    #[error("would give channel {0:?} to the network twice\n  choose different channels for EEG and EMG")]
    Twice(String),
    #[error("has channel {label:?} at {rate} Hz\n  rates from 100 to 30000 Hz can be scored")]
    Rate { label: String, rate: f64 },
    #[error(
        "gives {given}, but the model reads {needed}\n  choose channels with --eeg and --emg (`eeg` and `emg` in a config)"
    )]
    Model { given: String, needed: String },
}

pub fn describe(roles: &[Role]) -> String {
    roles.iter().map(|role| role.key().to_uppercase()).collect::<Vec<_>>().join(" + ")
}

fn offer(channels: &[Channel]) -> Offer {
    Offer(channels.iter().map(|channel| channel.label.clone()).collect())
}

/// The channel with this label or, failing that, this number.
pub fn find(channels: &[Channel], name: &str, role: Role) -> Result<usize, PickError> {
    let (name, key) = (name.trim(), role.key());
    let matching = |same: &dyn Fn(&str) -> bool| -> Vec<usize> {
        (0..channels.len()).filter(|&i| same(&channels[i].label)).collect()
    };
    let mut found = matching(&|label| label == name);
    if found.is_empty() {
        found = matching(&|label| label.to_lowercase() == name.to_lowercase());
    }
    match (found.as_slice(), name.parse::<usize>()) {
        ([only], _) => Ok(*only),
        (_, Ok(number)) if (1..=channels.len()).contains(&number) => Ok(number - 1),
        ([], _) => Err(PickError::Missing { name: name.into(), key, offer: offer(channels) }),
        _ => Err(PickError::Repeated { name: name.into(), key, offer: offer(channels) }),
    }
}

fn labelled(channels: &[Channel], role: Role) -> Vec<usize> {
    let role_of = |label: String| match label {
        _ if label.contains("emg") => Some(Role::Emg),
        _ if label.contains("eeg") || label.contains("ecog") => Some(Role::Eeg),
        _ => None,
    };
    (0..channels.len()).filter(|&i| role_of(channels[i].label.to_lowercase()) == Some(role)).collect()
}

impl Wanted {
    /// Picks channels, EEG first. `needed` is what a chosen model reads; without it the channels choose the model.
    pub fn pick(&self, channels: &[Channel], needed: Option<&[Role]>) -> Result<Vec<(usize, Role)>, PickError> {
        let unclear = |role: Role| PickError::Unclear { key: role.key(), offer: offer(channels) };
        let count = |role| needed.map(|roles| roles.iter().filter(|&&r| r == role).count());
        let mut eeg = self.eeg.iter().map(|name| find(channels, name, Role::Eeg)).collect::<Result<Vec<_>, _>>()?;
        if eeg.is_empty() {
            eeg = if channels.len() == 1 { vec![0] } else { labelled(channels, Role::Eeg) };
            if eeg.len() != count(Role::Eeg).unwrap_or(1) {
                return Err(unclear(Role::Eeg));
            }
        }
        let emg = match self.emg.as_deref() {
            Some(name) if name.trim().eq_ignore_ascii_case("none") => None,
            Some(name) => Some(find(channels, name, Role::Emg)?),
            // Naming the EEG and leaving out the EMG is how a user asks for the EEG alone.
            None if count(Role::Emg).map_or(!self.eeg.is_empty(), |n| n == 0) => None,
            None => match labelled(channels, Role::Emg).as_slice() {
                [] => None,
                [only] => Some(*only),
                _ => return Err(unclear(Role::Emg)),
            },
        };
        let picked: Vec<_> = eeg.into_iter().map(|i| (i, Role::Eeg)).chain(emg.map(|i| (i, Role::Emg))).collect();
        for (n, &(index, _)) in picked.iter().enumerate() {
            let Channel { label, rate, .. } = channels[index].clone();
            if picked[..n].iter().any(|other| other.0 == index) {
                return Err(PickError::Twice(label));
            }
            if !RATES_HZ.contains(&rate) {
                return Err(PickError::Rate { label, rate });
            }
        }
        let roles: Vec<_> = picked.iter().map(|lane| lane.1).collect();
        let built_in = [Role::Eeg, Role::Emg];
        let needed = needed.unwrap_or(&built_in[..1 + usize::from(emg.is_some())]);
        if roles != needed {
            return Err(PickError::Model { given: describe(&roles), needed: describe(needed) });
        }
        Ok(picked)
    }
}

/// What a source offers once it is connected.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    pub channels: Vec<Channel>,
    /// The usual places of EEG and EMG, for when the user names none and the labels do not tell.
    pub usual: Option<(usize, usize)>,
    /// No sample is larger than this.
    pub full_scale: Option<f64>,
}

impl Layout {
    pub fn of(channels: Vec<Channel>) -> Self {
        Self { channels, ..Self::default() }
    }

    pub fn pick(&self, wanted: &Wanted, needed: Option<&[Role]>) -> Result<Vec<(usize, Role)>, PickError> {
        match (wanted.pick(&self.channels, needed), self.usual) {
            (Err(PickError::Unclear { .. }), Some((eeg, emg))) if wanted.eeg.is_empty() => {
                let with_emg = needed.is_none_or(|roles| roles.contains(&Role::Emg));
                let emg = wanted.emg.clone().or(with_emg.then(|| (emg + 1).to_string()));
                Wanted { eeg: vec![(eeg + 1).to_string()], emg }.pick(&self.channels, needed)
            }
            (picked, _) => picked,
        }
    }
}

/// The channels of one animal as they reach its scorer: in lane order, all at one rate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Montage {
    pub rate: f64,
    pub roles: Vec<Role>,
    pub channels: Vec<Channel>,
}

impl fmt::Display for Montage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lanes = self
            .channels
            .iter()
            .zip(&self.roles)
            .map(|(own, role)| format!("{} {:?}", role.key().to_uppercase(), own.label));
        write!(f, "{} at {} Hz", Vec::from_iter(lanes).join(" and "), self.rate)
    }
}

impl Montage {
    pub fn new(channels: &[Channel], picked: &[(usize, Role)]) -> Self {
        let channels: Vec<_> = picked.iter().map(|lane| channels[lane.0].clone()).collect();
        let rate = channels.iter().map(|channel| channel.rate).fold(0.0, f64::max);
        Self { rate, roles: picked.iter().map(|lane| lane.1).collect(), channels }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pick(labels: &[&str], eeg: &[&str], emg: Option<&str>) -> Result<Vec<usize>, String> {
        let channels: Vec<_> = labels.iter().map(|&label| Channel::microvolts(label, 256.0)).collect();
        let wanted = Wanted { eeg: eeg.iter().map(|&name| name.into()).collect(), emg: emg.map(Into::into) };
        wanted.pick(&channels, None).map(|lanes| lanes.iter().map(|lane| lane.0).collect()).map_err(|e| e.to_string())
    }

    #[test]
    fn plain_labels_need_no_flags() {
        assert_eq!(pick(&["Temp", "neck emg", "EEG Fr"], &[], None), Ok(vec![2, 1]));
        assert_eq!(pick(&["anything"], &[], None), Ok(vec![0]));
    }

    #[test]
    fn naming_only_the_eeg_leaves_the_emg_out() {
        assert_eq!(pick(&["EEG", "EMG"], &["eeg"], None), Ok(vec![0]));
        assert_eq!(pick(&["EEG", "EMG"], &[], Some("none")), Ok(vec![0]));
    }

    #[test]
    fn doubt_is_refused_with_the_choices() {
        assert!(pick(&["EEG1", "EEG2", "EMG"], &[], None).unwrap_err().contains("EEG1 (1), EEG2 (2), EMG (3)"));
        assert!(pick(&["EEG", "EEG"], &["EEG"], None).unwrap_err().contains("several"));
        assert!(pick(&["EEG", "EMG"], &["1"], Some("1")).unwrap_err().contains("twice"));
        assert_eq!(pick(&["EEG", "EEG"], &["2"], None), Ok(vec![1]));
    }
}
