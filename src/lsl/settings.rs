//! The library's settings. Left to itself it searches the whole site whenever its file is missing or malformed, so
//! somnod reads the user's file and hands over a sound one.

use super::{Backend, Library, LslError, failed};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, env, path::PathBuf};

/// Each outlet takes a port in the range, and fails without one. This many are left for other programs here.
const SPARE_PORTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Machine,
    Network,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub outlets: bool,
    pub scope: Option<Scope>,
    /// Other PCs to ask by name or address.
    pub peers: Vec<String>,
    pub session: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { outlets: true, scope: None, peers: Vec::new(), session: None }
    }
}

/// The file that any other LSL program here would read.
fn users_file() -> Option<PathBuf> {
    let usual = [
        Some("lsl_api.cfg".into()),
        env::home_dir().map(|home| home.join("lsl_api/lsl_api.cfg")),
        Some("/etc/lsl_api/lsl_api.cfg".into()),
    ];
    env::var_os("LSLAPICFG")
        .filter(|name| !name.is_empty())
        .map(PathBuf::from)
        .or_else(|| usual.into_iter().flatten().find(|path| path.exists()))
}

impl Settings {
    pub fn fault(&self) -> Option<crate::Fault> {
        let plain =
            |text: &String| !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || ".:_-".contains(c));
        crate::first_fault([
            ("peers", self.peers.iter().all(plain), "must list host names or addresses"),
            ("session", self.session.iter().all(plain), "may hold letters, digits and . : _ -"),
        ])
    }

    fn merged(&self, users: &str, outlets: usize) -> Result<String, String> {
        let defaults = [("ports", "IPv6", "disable"), ("multicast", "ResolveScope", "machine"), ("log", "level", "-2")];
        let mut keys: BTreeMap<_, String> =
            defaults.into_iter().map(|(section, key, value)| ((section, key), value.into())).collect();
        let mut section = "";
        for (number, line) in (1..)
            .zip(users.lines().map(str::trim))
            .filter(|(_, line)| !line.is_empty() && !line.starts_with([';', '#']))
        {
            match (line.strip_prefix('[').and_then(|rest| rest.split_once(']')), line.split_once('=')) {
                (Some((name, _)), _) => section = name,
                (_, Some((_, value))) if value.trim().is_empty() => {}
                (_, Some((key, value))) if !key.trim().is_empty() => {
                    _ = keys.insert((section, key.trim()), value.trim().into())
                }
                _ => return Err(format!("line {number} is neither [section] nor key = value")),
            }
        }
        keys.extend(self.scope.map(|scope| {
            (("multicast", "ResolveScope"), if scope == Scope::Machine { "machine" } else { "site" }.into())
        }));
        let asked = keys.get(&("ports", "PortRange")).and_then(|range| range.parse().ok()).unwrap_or(0);
        keys.insert(("ports", "PortRange"), (outlets + SPARE_PORTS).max(asked).to_string());
        keys.extend(self.session.clone().map(|session| (("lab", "SessionID"), session)));
        if !["machine", "link", "site", "organization", "global"]
            .contains(&keys[&("multicast", "ResolveScope")].as_str())
        {
            return Err("ResolveScope must be machine, link, site, organization or global".into());
        }
        // Unless this machine is a known peer, only one of its streams is found.
        let listed =
            keys.remove(&("lab", "KnownPeers")).filter(|_| self.scope != Some(Scope::Machine)).unwrap_or_default();
        let listed = listed.split(['{', '}', ',']).map(str::trim).chain(self.peers.iter().map(String::as_str));
        let peers: std::collections::BTreeSet<_> =
            listed.chain(["127.0.0.1"]).filter(|peer| !peer.is_empty()).collect();
        keys.insert(("lab", "KnownPeers"), format!("{{{}}}", Vec::from_iter(peers).join(", ")));
        keys.entry(("multicast", "MachineAddresses")).or_insert("{127.0.0.1}".into());
        // liblsl takes a repeated section for an error.
        let mut last = "";
        let line = |((section, key), value): (&(_, &str), &String)| {
            let heading = if std::mem::replace(&mut last, *section) == *section {
                String::new()
            } else {
                format!("[{section}]\n")
            };
            format!("{heading}{key} = {value}\n")
        };
        Ok(keys.iter().map(line).collect())
    }

    /// Sets the library up, with room for this many outlets.
    pub fn apply(&self, outlets: usize) -> Result<(), LslError> {
        let path = users_file();
        let users = path.as_deref().map(crate::formats::text::read).transpose().map_err(failed)?;
        let origin = path.map_or("somnod's defaults".into(), |path| path.display().to_string());
        let text =
            self.merged(&users.unwrap_or_default(), outlets).map_err(|cause| failed(format!("{origin}: {cause}")))?;
        Library::configure(&text)?;
        let shown = text.lines().filter(|line| {
            ["ResolveScope", "KnownPeers", "SessionID", "PortRange"].iter().any(|key| line.starts_with(key))
        });
        tracing::info!("LSL settings from {origin}: {}", Vec::from_iter(shown).join("; "));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sloppy_file_does_not_widen_discovery() {
        let text =
            Settings::default().merged("# mine\n[lab]\nSessionID = a\nSessionID = b\nKnownPeers =\n", 3).unwrap();
        assert_eq!(text.matches("[lab]").count(), 1);
        let ini = labstream_net::config::Ini::parse(&text).unwrap();
        assert_eq!(
            [ini.text("multicast.ResolveScope", ""), ini.text("lab.SessionID", ""), ini.text("lab.KnownPeers", "")],
            ["machine", "b", "{127.0.0.1}"]
        );
        assert!(
            Settings::default().merged("[multicast]\nResolveScope = Machine", 0).unwrap_err().contains("ResolveScope")
        );
        assert!(Settings::default().merged("what", 0).unwrap_err().contains("line 1"));
    }
}
