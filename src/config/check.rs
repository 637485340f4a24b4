//! What must hold between the parts of a config.

use super::{Animal, Config};
use crate::{stimulus, trigger::Rule};
use std::collections::HashMap;
use std::path::Path;
use toml::de::{DeTable, DeValue};

const MAX_ANIMALS: usize = 1024;
const MAX_RULES: usize = 1024;
const MAX_NAME_BYTES: usize = 64;

/// A key, from the top of the file down, and what is wrong with it.
#[derive(Debug, thiserror::Error)]
#[error("`{}` {cause}", .keys.last().map_or("", String::as_str))]
pub struct Flaw {
    keys: Vec<String>,
    cause: String,
}

impl Flaw {
    /// With the line of the key or, if that is absent, of its table.
    pub fn explain(&self, path: &Path, text: &str) -> String {
        let (mut value, mut place) =
            (DeValue::Table(DeTable::parse(text).map(toml::Spanned::into_inner).unwrap_or_default()), 0);
        for key in &self.keys {
            let Some(inner) = value.get(key.as_str()).or_else(|| value.get(key.parse::<usize>().ok()?)).cloned() else {
                break;
            };
            (place, value) = (inner.span().start, inner.into_inner());
        }
        let line = 1 + text.bytes().take(place).filter(|&byte| byte == b'\n').count();
        let table = self.keys[..self.keys.len() - 1]
            .iter()
            .take(2)
            .map(|key| key.escape_debug().to_string())
            .collect::<Vec<_>>()
            .join(".");
        format!("{table}{}{self}\n  see {}:{line}", if table.is_empty() { "" } else { ": " }, path.display())
    }
}

fn need(holds: bool, table: &[&str], key: &str, cause: impl ToString) -> Result<(), Flaw> {
    if holds {
        Ok(())
    } else {
        Err(Flaw { keys: table.iter().chain([&key]).map(|&key| key.into()).collect(), cause: cause.to_string() })
    }
}

fn sound(table: &[&str], fault: Option<crate::Fault>) -> Result<(), Flaw> {
    fault.map_or(Ok(()), |(key, cause)| need(false, table, key, cause))
}

fn named(name: &str, table: &[&str], key: &str) -> Result<(), Flaw> {
    let fits = !name.trim().is_empty() && name.len() <= MAX_NAME_BYTES && !name.contains(char::is_control);
    need(fits, table, &key.escape_debug().to_string(), "must be a name of 1 to 64 bytes on one line")
}

fn choices<T>(map: &std::collections::BTreeMap<String, T>) -> String {
    if map.is_empty() {
        "there are none".into()
    } else {
        format!("there are: {}", Vec::from_iter(map.keys().cloned()).join(", "))
    }
}

impl Config {
    pub(super) fn check(&self) -> Result<(), Flaw> {
        need(
            (1..=MAX_ANIMALS).contains(&self.animals.len()),
            &[],
            "animal",
            "must name 1 to 1024 animals, each as [animal.ID]",
        )?;
        need((0.0..=3600.0).contains(&self.scoring.warm_up), &["scoring"], "warm_up", "must be from 0 to 3600 s")?;
        need((0.05..=10.0).contains(&self.scoring.max_lag), &["scoring"], "max_lag", "must be from 0.05 to 10 s")?;
        let has_port = |address: &String| {
            address == "off" || address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
        };
        need(
            self.http.listen.as_ref().is_none_or(has_port),
            &["http"],
            "listen",
            "must be an address and port such as 127.0.0.1:9737, or off",
        )?;
        sound(&["record"], self.record.as_ref().and_then(|record| record.fault()))?;
        sound(&["lsl"], self.lsl.fault())?;
        let mut ports = HashMap::new();
        for (name, source) in &self.sources {
            named(name, &["source"], name)?;
            sound(&["source", name], source.fault())?;
            if let Some(amplifier) = self.amplifier(name) {
                need(
                    ports.insert(amplifier.port.as_str(), name).is_none(),
                    &["source", name],
                    "port",
                    "is read by another source too",
                )?;
            }
        }
        self.check_outputs(&ports)?;
        let mut owners = HashMap::new();
        for (id, animal) in &self.animals {
            named(id, &["animal"], id)?;
            self.check_animal(id, animal)?;
            for (n, rule) in animal.rules.iter().enumerate() {
                let table = ["animal", id, "rule", &n.to_string()];
                need(
                    animal.rules[..n].iter().all(|other| other.name != rule.name),
                    &table,
                    "name",
                    format!("{:?} is taken by another rule", rule.name),
                )?;
                self.check_rule(&table, rule)?;
                for output in &rule.outputs {
                    let owner = *owners.entry(output).or_insert(id);
                    need(
                        owner == id,
                        &table,
                        "outputs",
                        format!("names {output:?}, which stimulates {owner}; each animal needs its own"),
                    )?;
                }
            }
        }
        let is_read = |name: &String| self.animals.values().any(|animal| animal.source == *name);
        self.sources.keys().try_for_each(|name| need(is_read(name), &["source"], name, "is the source of no animal"))
    }

    fn check_outputs(&self, amplifiers: &HashMap<&str, &String>) -> Result<(), Flaw> {
        let (mut identities, mut manners) = (HashMap::new(), HashMap::new());
        for (name, output) in &self.outputs {
            let table = ["output", name];
            named(name, &["output"], name)?;
            sound(&table, output.fault())?;
            let first = *identities.entry(output.identity()).or_insert(name);
            need(first == name, &["output"], name, format!("switches the same thing as {first:?}"))?;
            need(self.has_amplifier_for(output), &table, "source", "must name a Pinnacle source")?;
            if let Some(port) = output.port() {
                need(
                    !amplifiers.contains_key(port),
                    &table,
                    "port",
                    "is read by a source; an output needs a port of its own",
                )?;
                let baud = if let stimulus::Settings::Serial { baud, .. } = output { *baud } else { None };
                let manner = (std::mem::discriminant(output), baud);
                need(
                    *manners.entry(port).or_insert(manner) == manner,
                    &table,
                    "port",
                    "is shared with an output of another type or baud rate",
                )?;
            }
        }
        Ok(())
    }

    fn check_animal(&self, id: &str, animal: &Animal) -> Result<(), Flaw> {
        let table = ["animal", id];
        need(
            self.sources.contains_key(&animal.source),
            &table,
            "source",
            format!("must name a [source.NAME]; {}", choices(&self.sources)),
        )?;
        need(animal.emg.as_ref().is_none_or(|emg| emg.names().len() == 1), &table, "emg", "must be one channel")?;
        need(animal.rules.len() <= MAX_RULES, &table, "rule", "may be given 1024 times at most")?;
        let same = |(other, theirs): &(&String, &Animal)| {
            other.as_str() < id && theirs.source == animal.source && theirs.wanted().eeg.is_empty()
        };
        let unclear = self.animals.iter().find(same).filter(|_| animal.eeg.is_none());
        need(unclear.is_none(), &table, "eeg", "is needed, since other animals have the same source")
    }

    fn check_rule(&self, table: &[&str], rule: &Rule) -> Result<(), Flaw> {
        named(&rule.name, table, "name")?;
        sound(table, rule.fault())?;
        for (n, output) in rule.outputs.iter().enumerate() {
            need(
                self.outputs.contains_key(output),
                table,
                "outputs",
                format!("names {output:?}, which is no [output.NAME]; {}", choices(&self.outputs)),
            )?;
            need(!rule.outputs[..n].contains(output), table, "outputs", format!("names {output:?} twice"))?;
        }
        let Some(leader) = &rule.yoked_to else { return Ok(()) };
        let leads = |(id, animal): (&String, &Animal)| {
            id != table[1] && animal.rules.iter().any(|r| r.yoked_to.is_none() && format!("{id}/{}", r.name) == *leader)
        };
        need(
            self.animals.iter().any(leads),
            table,
            "yoked_to",
            "must be ANIMAL/RULE, naming another animal's rule that is not yoked itself",
        )
    }
}
