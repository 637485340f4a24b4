//! The report: one self-contained HTML page, and its tables as CSV.

mod gather;
mod tables;

pub use gather::{from_journals, from_recording};

use crate::formats::{FileError, replace_file};
use crate::stage::{Hypnogram, Stage};
use crate::{assets, error::Error, trigger::Hours};
use serde_json::json;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use tables::{Cell, Table};

/// Spectra have a bin every quarter of a hertz, up to where the filter bends.
const BINS: usize = 101;
/// Longer tables are in their CSV only.
const MOST_ROWS_SHOWN: usize = 200;

struct Trial {
    time: f64,
    rule: String,
    sham: bool,
    /// An output failed, so it counts as neither stimulus nor sham.
    failed: bool,
}

#[derive(Default)]
pub struct Animal {
    pub name: String,
    /// The local time at 0 s.
    pub start: Option<jiff::civil::DateTime>,
    pub hypnogram: Hypnogram,
    trials: Vec<Trial>,
    /// The number of 4 s pieces in each stage, and the sum of their densities.
    spectra: BTreeMap<Stage, (f64, Vec<f64>)>,
    unit: String,
}

impl Animal {
    pub fn labelled(name: &str, hypnogram: Hypnogram) -> Self {
        Self { name: name.into(), hypnogram, ..Self::default() }
    }

    fn mean_spectra(&self) -> BTreeMap<Stage, Vec<f64>> {
        self.spectra.iter().map(|(&stage, (count, sum))| (stage, sum.iter().map(|sum| sum / count).collect())).collect()
    }

    fn chart_data(&self, lights: Hours) -> serde_json::Value {
        let bouts =
            Vec::from_iter(self.hypnogram.bouts(|stage| stage).iter().map(|bout| (bout.start, bout.end(), bout.stage)));
        let marks = Vec::from_iter(self.trials.iter().map(|t| json!({"event": if t.failed { "output_failed" } else { "trigger" }, "time": t.time, "sham": t.sham, "rule": t.rule})));
        let hours = Vec::from_iter(tables::minutes_by_hour(self, lights).into_iter().map(|hour| hour.0));
        json!({"bouts": bouts, "marks": marks, "hours": hours, "spectra": self.mean_spectra(), "unit": self.unit})
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn html(table: &Table) -> String {
    let line = |tag: &str, cells: Vec<String>| {
        format!("<tr>{}</tr>", String::from_iter(cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)))))
    };
    let head = line("th", table.header.iter().map(|name| name.replace('_', " ")).collect());
    let rows = String::from_iter(table.rows.iter().map(|row| line("td", row.iter().map(Cell::to_string).collect())));
    format!("<div class=\"card\"><h3>{}</h3><div class=\"scroll\"><table>{head}{rows}</table></div></div>", table.title)
}

fn csv(animals: &[Animal], tables: &[&Table]) -> Result<Vec<u8>, csv::Error> {
    // A spreadsheet would take a name that starts with one of these for a formula.
    let inert =
        |text: &str| if text.starts_with(['=', '+', '-', '@', '\t']) { format!("'{text}") } else { text.into() };
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(["animal"].iter().chain(&tables[0].header))?;
    for (animal, row) in
        animals.iter().zip(tables).flat_map(|(animal, table)| table.rows.iter().map(move |row| (animal, row)))
    {
        let cells = row.iter().map(|cell| if let Cell::Text(text) = cell { inert(text) } else { cell.to_string() });
        writer.write_record([inert(&animal.name)].into_iter().chain(cells))?;
    }
    writer.into_inner().map_err(|error| error.into_error().into())
}

/// Returns the path of the page.
pub fn write(animals: &[Animal], lights: Hours, folder: &Path) -> Result<PathBuf, Error> {
    std::fs::create_dir_all(folder).map_err(FileError::writing(folder))?;
    let tables: Vec<_> = animals.iter().map(|animal| tables::all(animal, lights)).collect();
    for (n, table) in tables[0].iter().enumerate() {
        let bytes = csv(animals, &Vec::from_iter(tables.iter().map(|own| &own[n]))).map_err(std::io::Error::other)?;
        replace_file(&folder.join(format!("{}.csv", table.name)), &bytes)?;
    }
    let section = |(animal, tables): (&Animal, &Vec<Table>)| {
        let start = animal
            .start
            .map_or("The start time is unknown, so light and dark are left out; give --start.".into(), |start| {
                format!("From {}, with lights on {}.", start.strftime("%Y-%m-%d %H:%M"), String::from(lights))
            });
        let shown =
            tables.iter().filter(|table| !table.title.is_empty() && (1..=MOST_ROWS_SHOWN).contains(&table.rows.len()));
        format!(
            "<section data-charts=\"{}\"><h2>{}</h2><p class=\"dim\">{:.1} hours. {start}</p><div class=\"charts\"></div><div class=\"tables\">{}</div></section>\n",
            escape(&animal.chart_data(lights).to_string()),
            escape(&animal.name),
            animal.hypnogram.end() / 3600.0,
            String::from_iter(shown.map(html)),
        )
    };
    let page = format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\"><title>Sleep report</title>\
         <style>{}{}</style></head><body><header><h1>Sleep report</h1><span class=\"dim\">somnod {}</span></header><main>{}</main>\
         <script>{}</script><script>{}{}</script></body></html>\n",
        assets::UPLOT_STYLE,
        assets::STYLE,
        crate::VERSION,
        String::from_iter(animals.iter().zip(&tables).map(section)),
        assets::UPLOT_SCRIPT,
        assets::CHARTS_SCRIPT,
        include_str!("../../web/report.js"),
    );
    let path = folder.join("report.html");
    replace_file(&path, page.as_bytes())?;
    Ok(path)
}
