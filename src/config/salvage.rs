//! What `off` can still use of a config that does not load.

use super::Config;
use crate::{formats::text, stimulus};
use serde::de::DeserializeOwned;
use std::{collections::BTreeMap, path::Path};
use toml::Table;

/// The parts of `text` that are TOML by themselves: sections, and the inline tables of a section that is not.
/// Single keys are never kept, for an output that lacked one, such as `invert`, could be turned on and not off.
fn sound_parts(text: &str) -> Vec<Table> {
    let is_header = |line: &str| line.trim_start().starts_with('[');
    let lines = Vec::from_iter(text.lines());
    let section = |lines: &[&str]| match lines.join("\n").parse() {
        Ok(table) => vec![table],
        Err(_) => {
            let header = if is_header(lines[0]) { lines[0] } else { "" };
            let inline = lines.iter().filter(|line| line.contains('{'));
            inline.filter_map(|line| format!("{header}\n{line}").parse().ok()).collect()
        }
    };
    match text.parse() {
        Ok(whole) => vec![whole],
        Err(_) => lines.chunk_by(|_, next| !is_header(next)).flat_map(section).collect(),
    }
}

/// A name that stands twice, as after copying a section, gets a mark and keeps both.
fn entries<T: DeserializeOwned>(parts: &[Table], key: &str) -> BTreeMap<String, T> {
    let mut found = BTreeMap::new();
    for (name, table) in parts.iter().filter_map(|part| part.get(key)?.as_table()).flatten() {
        let name = if found.contains_key(name) { format!("{name} ({})", found.len() + 1) } else { name.clone() };
        found.extend(table.clone().try_into().map(|entry| (name, entry)));
    }
    found
}

impl Config {
    /// The outputs that can still be understood, with the sources and LSL settings they need.
    pub fn salvage_outputs(path: &Path) -> Self {
        let parts = sound_parts(&text::read(path).unwrap_or_default());
        let lsl = parts.iter().find_map(|part| part.get("lsl")?.clone().try_into().ok()).unwrap_or_default();
        let config = Self { sources: entries(&parts, "source"), lsl, ..Self::default() };
        let mut outputs = entries::<stimulus::Settings>(&parts, "output");
        outputs.retain(|_, output| output.fault().is_none() && config.has_amplifier_for(output));
        Self { outputs, ..config }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn salvaged(text: &str) -> Vec<String> {
        entries::<stimulus::Settings>(&sound_parts(text), "output").into_keys().collect()
    }

    #[test]
    fn a_syntax_error_costs_only_its_own_output() {
        let section = |name: &str| format!("[output.{name}]\ntype = 'lsl'\nname = 'x'\n");
        let text =
            format!("oops\n{}{}off = 'low\n{}{}[animal.m1\n", section("a"), section("b"), section("c"), section("c"));
        assert_eq!(salvaged(&text), ["a", "c", "c (3)"]);
        assert_eq!(salvaged("[output]\na = { type = 'lsl', name = 'x' }\nb = { type = 'lsl' name = 'x' }"), ["a"]);
        assert!(salvaged("output.a.type = 'lsl'\noutput.a.name = 'x'\noutput.a.off = low").is_empty());
    }
}
