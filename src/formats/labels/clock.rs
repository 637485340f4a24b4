//! Times in label files: seconds, or clock times with or without a date.

use crate::formats::table::number;

const DAY: f64 = 86_400.0;

/// The time of day in a cell, and the numbers of its date, in the order written.
fn parse(cell: &str) -> Option<(f64, Vec<i16>)> {
    let cell = cell.to_uppercase();
    let colon = cell.find(':')?;
    let begin = cell[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len();
    let clock: String = cell[begin..].chars().take_while(|c| c.is_ascii_digit() || ":.,".contains(*c)).collect();
    let parts: Vec<f64> = clock.split(':').map(number).collect::<Option<_>>()?;
    let [hour, minute, second] = parts[..] else { return None };
    let hour = if cell.contains("PM") {
        hour % 12.0 + 12.0
    } else if cell.contains("AM") {
        hour % 12.0
    } else {
        hour
    };
    let date = cell[..begin].split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect();
    Some((hour * 3600.0 + minute * 60.0 + second, date))
}

pub fn is_time(cell: &str) -> bool {
    number(cell).is_some() || parse(cell).is_some()
}

/// Days from one written date to the next, under each order of day and month that makes both valid.
fn days_between(from: &[i16], to: &[i16]) -> Vec<i32> {
    let read = |date: &[i16], [year, month, day]: [usize; 3]| {
        let year = *date.get(year)?;
        jiff::civil::Date::new(
            if year < 100 { year + 2000 } else { year },
            (*date.get(month)?).try_into().ok()?,
            (*date.get(day)?).try_into().ok()?,
        )
        .ok()
    };
    let orders: &[[usize; 3]] =
        if from.first().is_some_and(|&first| first > 31) { &[[0, 1, 2]] } else { &[[2, 0, 1], [2, 1, 0]] };
    orders.iter().filter_map(|&order| Some((read(to, order)? - read(from, order)?).get_days())).collect()
}

/// Seconds for each cell: numbers as they are, clock times from the first. Day and month are never guessed: a step of
/// under an hour across midnight needs no date, and a longer one must read the same both ways.
pub fn seconds(cells: &[(usize, &str)]) -> Result<Vec<f64>, String> {
    let unreadable = |&(line, cell): &(usize, &str)| {
        format!("line {line}: {cell:?} is neither seconds nor a clock time with seconds")
    };
    if cells.first().is_none_or(|cell| number(cell.1).is_some()) {
        return cells.iter().map(|cell| number(cell.1).ok_or_else(|| unreadable(cell))).collect();
    }
    let clocks: Vec<_> =
        cells.iter().map(|cell| parse(cell.1).ok_or_else(|| unreadable(cell))).collect::<Result<_, _>>()?;
    let mut times = vec![0.0];
    for (pair, (line, cell)) in clocks.windows(2).zip(&cells[1..]) {
        let (step, dated) = (pair[1].0 - pair[0].0, pair[0].1.len() == 3 && pair[1].1.len() == 3);
        let days = match days_between(&pair[0].1, &pair[1].1).as_slice() {
            _ if !dated => i32::from(step < -DAY / 2.0),
            _ if pair[0].1 == pair[1].1 => 0,
            readings if readings.contains(&1) && step + DAY < 3600.0 => 1,
            [only] => *only,
            [one, other] if one == other => *one,
            _ => {
                return Err(format!(
                    "line {line}: the labels jump to {cell:?}, and it is not clear which is the day and which the month"
                ));
            }
        };
        times.push(times[times.len() - 1] + step + f64::from(days) * DAY);
    }
    Ok(times)
}
