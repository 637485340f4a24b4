//! Delimited text, whatever its separator and whatever stands above its header.

/// A row's line number, and its trimmed cells.
pub type Row = (usize, Vec<String>);

/// The name of a column, without case, spaces or punctuation.
pub fn column_key(name: &str) -> String {
    name.to_lowercase().chars().filter(|c| c.is_alphanumeric() || *c == '#').collect()
}

/// The separator that most lines hold. A tab or semicolon beats a comma, which may then be a decimal mark.
fn separator(text: &str) -> Option<u8> {
    let lines: Vec<&str> = text.lines().filter(|line| !line.trim().is_empty()).take(400).collect();
    let unquoted = |line: &&&str, mark: u8| {
        line.trim_end_matches(' ').split('"').step_by(2).any(|part| part.contains(mark as char))
    };
    let counts = [b'\t', b';', b'|', b','].map(|mark| (mark, lines.iter().filter(|line| unquoted(line, mark)).count()));
    let most = counts.iter().map(|count| count.1).max().filter(|&most| 3 * most > lines.len())?;
    counts.into_iter().find(|count| 10 * count.1 >= 8 * most).map(|count| count.0)
}

/// The rows that hold anything.
pub fn rows(text: &str) -> Vec<Row> {
    let mark = separator(text);
    let split = |line: &str| -> Vec<String> {
        let Some(mark) = mark else {
            // Columns lined up with spaces keep single spaces inside a cell; a lone name is one cell.
            let gap = if line.trim().contains("  ") { "  " } else { " " };
            let lone = !line.contains(|c: char| c.is_ascii_digit()) && super::labels::is_stage_name(line);
            let cells =
                if lone { vec![line] } else { line.split(gap).filter(|cell| !cell.trim().is_empty()).collect() };
            return cells.into_iter().map(|cell| cell.trim().trim_matches('"').into()).collect();
        };
        if !line.contains('"') {
            return line.split(mark as char).map(|cell| cell.trim().into()).collect();
        }
        let mut reader = csv::ReaderBuilder::new()
            .delimiter(mark)
            .has_headers(false)
            .buffer_capacity(line.len() + 1)
            .from_reader(line.as_bytes());
        reader
            .records()
            .flatten()
            .next()
            .iter()
            .flatten()
            .map(|cell| cell.trim().trim_matches('"').trim().into())
            .collect()
    };
    let is_hint = |line: &str| line.to_lowercase().trim_start_matches('"').starts_with("sep=");
    let lines = (1..).zip(text.lines()).filter(|&(number, line)| number > 1 || !is_hint(line));
    lines.map(|(number, line)| (number, split(line))).filter(|row| row.1.iter().any(|cell| !cell.is_empty())).collect()
}

/// A number with a point or a comma as its decimal mark.
pub fn number(cell: &str) -> Option<f64> {
    let cell = cell.trim_start_matches('\'').replace('−', "-");
    // With both marks, the first groups thousands.
    let grouping = cell.chars().find(|c| ",.".contains(*c)).filter(|_| cell.contains(',') && cell.contains('.'));
    let digits: String = cell.chars().filter(|&c| Some(c) != grouping && !" '\u{202f}".contains(c)).collect();
    digits.replace(',', ".").parse().ok().filter(|value: &f64| value.is_finite())
}
