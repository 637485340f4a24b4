//! Label files that are tables: finds the header, the stage and the time by content.

use super::vocabulary::{Codes, common};
use super::{Options, Raw, clock};
use crate::formats::table::{Row, column_key, number};
use std::str::FromStr;

/// Column names in order of preference, as [`column_key`] gives them.
const STAGE: [&str; 16] = [
    "stage",
    "sleepstage",
    "score",
    "state",
    "sleepstate",
    "rodentsleep",
    "brainstate",
    "label",
    "stagename",
    "vigilancestate",
    "scoring",
    "trialtype",
    "description",
    "stagecode",
    "score#",
    "value",
];
const ONSET: [&str; 13] = [
    "onset",
    "onsets",
    "onsetsec",
    "timefromstart",
    "start",
    "starts",
    "starttime",
    "time",
    "times",
    "seconds",
    "datetime",
    "timestamp",
    "t",
];
const DURATION: [&str; 4] = ["duration", "durations", "durationsec", "length"];
const END: [&str; 5] = ["end", "ends", "endtime", "stop", "offset"];
const EPOCH: [&str; 5] = ["epoch", "epoch#", "epochno", "epochnumber", "epochindex"];

/// A user's choice of columns, each a header or a number counted from 1.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ColumnMap(Vec<(String, String)>);

impl FromStr for ColumnMap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let pair = |pair: &str| match pair.split_once('=').map(|(role, column)| (column_key(role), column.trim())) {
            Some((role, column)) if ["stage", "onset", "duration", "end", "epoch"].contains(&role.as_str()) => {
                Ok((role, column.into()))
            }
            _ => Err(format!("{pair:?} is not ROLE=COLUMN, with a role of stage, onset, duration, end or epoch")),
        };
        text.split([',', ';']).filter(|pair| !pair.trim().is_empty()).map(pair).collect::<Result<_, _>>().map(Self)
    }
}

impl ColumnMap {
    fn chosen(&self, role: &str) -> Option<&str> {
        self.0.iter().find(|pair| pair.0 == role).map(|pair| pair.1.as_str())
    }

    fn find(&self, role: &str, names: &[&str], header: &[String]) -> Option<usize> {
        let named = |name: &str| header.iter().position(|key| key == name);
        match self.chosen(role) {
            Some(column) => named(&column_key(column)).or_else(|| column.parse::<usize>().ok()?.checked_sub(1)),
            None => names.iter().find_map(|name| named(name)),
        }
    }

    fn stage(&self, header: &[String]) -> Option<usize> {
        let sirenia =
            || header.iter().position(|key| key.ends_with("numeric")).filter(|_| self.chosen("stage").is_none());
        self.find("stage", &STAGE, header).or_else(sirenia)
    }
}

fn keys(row: &Row) -> Vec<String> {
    row.1.iter().map(|cell| column_key(cell)).collect()
}

fn cell(row: &Row, column: usize) -> &str {
    row.1.get(column).map_or("", String::as_str)
}

/// The epoch length in a preamble such as FASTER2's `# Epoch num: 450  Epoch length: 8 [s]`.
fn stated_epoch(preamble: &[Row]) -> Option<f64> {
    preamble.iter().find_map(|row| {
        number(row.1.join(" ").to_lowercase().split_once("epoch length:")?.1.split_whitespace().next()?)
    })
}

/// The codes that come with a layout, and the layout's name.
fn layout(header: &[String], stage: usize, preamble: &[Row]) -> (&'static str, Codes) {
    let has = |key: &str| header.iter().any(|own| own == key);
    if header.get(stage).is_some_and(|key| key.ends_with("numeric")) || has("score#") {
        let mut codes = Codes::sirenia();
        for row in preamble.iter().filter(|row| number(cell(row, 1)).is_some() && !cell(row, 0).is_empty()) {
            common(cell(row, 0)).into_iter().for_each(|mark| codes.insert(cell(row, 1), mark));
        }
        ("Sirenia", codes)
    } else if has("epochno") && has("time") {
        ("SleepSign", Codes::sleepsign())
    } else if has("rodentsleep") {
        ("NeuroScore", Codes::neuroscore())
    } else if has("brainstate") {
        ("AccuSleep", Codes::default())
    } else {
        (if has("onset") && has("duration") { "BIDS events" } else { "a table" }, Codes::default())
    }
}

/// A spreadsheet's error, such as `#REF!`, is a spoilt label and no comment.
fn is_comment(row: &Row) -> bool {
    let first = cell(row, 0);
    let is_error = first == "#N/A" || (first.ends_with(['!', '?']) && !first.contains(' '));
    first.starts_with('#') && !is_error
}

fn is_data(row: &Row) -> bool {
    row.1.iter().any(|cell| clock::is_time(cell) || (cell.contains(char::is_alphanumeric) && common(cell).is_some()))
}

pub fn read(rows: &[Row], options: &Options) -> Result<Raw, String> {
    let map = &options.columns;
    let by_number = map.chosen("stage").is_some_and(|column| column.parse::<usize>().is_ok());
    let is_header = |row: &Row| !is_data(row) && !is_comment(row) && map.stage(&keys(row)).is_some();
    let first_data = |from: usize| (from..rows.len()).find(|&at| is_data(&rows[at])).unwrap_or(rows.len());
    // SleepSign appends a new table each time it exports, so the last header wins; a mere repeat of it does not.
    let last_header = if by_number { first_data(0).checked_sub(1) } else { rows.iter().rposition(is_header) };
    let header = last_header.map_or(Vec::new(), |at| keys(&rows[at]));
    let restarts = header.iter().any(|key| key == "epochno");
    let at = last_header.filter(|_| restarts).or_else(|| rows.iter().position(|row| keys(row) == header));
    let (preamble, body) = rows.split_at(first_data(at.map_or(0, |at| at + 1)));
    let mut body: Vec<&Row> =
        body.iter().filter(|row| !is_comment(row) && (is_data(row) || keys(row) != header)).collect();

    let lone_column = || body.iter().all(|row| row.1.iter().skip(1).all(String::is_empty)).then_some(0);
    let stage = map
        .stage(&header)
        .or_else(lone_column)
        .ok_or("no column of stages was found\n  name it with --columns, as in stage=3,onset=1")?;
    let find = |role, names: &[&str]| match map.find(role, names, &header) {
        None if map.chosen(role).is_some() => Err(format!("there is no column {:?}", map.chosen(role).unwrap_or(""))),
        found => Ok(found),
    };
    let (onset, duration, end, epoch) =
        (find("onset", &ONSET)?, find("duration", &DURATION)?, find("end", &END)?, find("epoch", &EPOCH)?);
    let (format, codes) = layout(&header, stage, preamble);
    let mut notes = Vec::new();
    let timeless = |row: &Row| onset.or(epoch).is_some_and(|column| !clock::is_time(cell(row, column)));
    if body.first().is_some_and(|row| timeless(row) && common(cell(row, stage)).is_none_or(|mark| !mark.0.is_known())) {
        notes.push(format!("line {} is not a label, and was left out", body.remove(0).0));
    }
    while let Some(row) = body.pop_if(|row| row.1.len() <= stage || timeless(row)) {
        notes.push(format!("line {} is cut off or is not a label, and was left out", row.0));
    }
    let column = |at: usize| body.iter().map(|row| (row.0, cell(row, at))).collect::<Vec<_>>();

    let step = options.epoch_seconds.or_else(|| stated_epoch(preamble));
    let numbers = epoch.map(|at| clock::seconds(&column(at))).transpose()?;
    let onsets = match (onset.map(|at| clock::seconds(&column(at))).transpose(), step) {
        (Ok(Some(onsets)), _) => match &numbers {
            // Epoch numbers are not upset by summer time, so they win over clock times.
            Some(numbers) if onsets.len() > 1 && onset.is_some_and(|at| number(cell(body[0], at)).is_none()) => {
                let each = (onsets[1] - onsets[0]) / (numbers[1] - numbers[0]);
                let even = |n: usize| {
                    ((onsets[n] - (numbers[n] - numbers[0]) * each + 1800.0).rem_euclid(3600.0) - 1800.0).abs() < 1.5
                };
                if (0..onsets.len()).all(even) {
                    numbers.iter().map(|n| (n - numbers[0]) * each).collect()
                } else {
                    onsets
                }
            }
            _ => onsets,
        },
        (Err(cause), None) => return Err(cause),
        (Err(cause), Some(_)) if numbers.is_none() => return Err(cause),
        (_, Some(step)) => {
            (0..body.len()).map(|n| step * numbers.as_ref().map_or(n as f64, |all| all[n] - all[0])).collect()
        }
        (Ok(None), None) => return Err("it does not say how long an epoch is\n  give --epoch-seconds".into()),
    };
    let mut steps: Vec<f64> = onsets.windows(2).map(|pair| pair[1] - pair[0]).filter(|&step| step > 0.0).collect();
    steps.sort_by(f64::total_cmp);
    let usual = step.or(steps.get(steps.len() / 2).copied());
    // A table of epochs may miss some; a table of changes lasts from row to row.
    let regular = step.is_some() || 2 * steps.iter().filter(|&&step| Some(step) == usual).count() > steps.len();
    let length = |n: usize| -> Result<f64, String> {
        let row = body[n];
        match (duration.map(|at| cell(row, at)).filter(|&text| !["", "n/a"].contains(&text)), onset.zip(end)) {
            (Some(text), _) => number(text).ok_or(format!("line {}: the duration {text:?} is not a number", row.0)),
            (None, Some((from, to))) => clock::seconds(&[(row.0, cell(row, from)), (row.0, cell(row, to))]).map(|t| {
                // An epoch across a change of summer time is not an hour longer or shorter.
                usual
                    .filter(|usual| ((t[1] - t[0] - usual).abs() - 3600.0).abs() < 1.0 && regular)
                    .unwrap_or(t[1] - t[0])
            }),
            _ if !regular && n + 1 < onsets.len() => Ok(onsets[n + 1] - onsets[n]),
            _ => usual.ok_or("one row does not say how long an epoch is\n  give --epoch-seconds".into()),
        }
    };
    let entries = (0..body.len()).map(|n| Ok((body[n].0, onsets[n], length(n)?, cell(body[n], stage).to_string())));
    Ok(Raw { format, codes, entries: entries.collect::<Result<_, String>>()?, notes })
}

/// Visbrain and somnotate: a state, and the second at which it ends.
pub fn read_visbrain(rows: &[Row]) -> Option<Result<Raw, String>> {
    let is_note = |row: &&Row| cell(row, 0).starts_with('*');
    let is_entry =
        |row: &Row| common(cell(row, 0)).is_some() && number(cell(row, 1)).is_some() && cell(row, 2).is_empty();
    let first = rows
        .iter()
        .position(|row| is_note(&row) && ["durationsec", "datafile"].contains(&column_key(cell(row, 0)).as_str()));
    let first = first.or((rows.len() > 1
        && 2 * rows.iter().filter(|row| is_entry(row)).count() > rows.len()
        && number(cell(&rows[0], 1)).is_some())
    .then_some(0))?;
    let mut start = 0.0;
    let entry = |row: &Row| {
        // Where only spaces part the cells, a name may be in several.
        let last = row.1.iter().rposition(|cell| !cell.is_empty()).unwrap_or(0);
        let end = number(cell(row, last))
            .filter(|&end| end >= start)
            .ok_or(format!("line {}: the end time is missing or goes back", row.0))?;
        let begin = std::mem::replace(&mut start, end);
        Ok((row.0, begin, end - begin, row.1[..last].join(" ")))
    };
    let entries = rows[first..].iter().filter(|row| !is_note(row)).map(entry).collect::<Result<_, String>>();
    Some(entries.map(|entries| Raw { format: "Visbrain", codes: Codes::default(), entries, notes: Vec::new() }))
}
