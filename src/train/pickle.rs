//! Reads Python's pickle format as data. A name or a call is kept as a description; nothing is looked up or run.

use std::collections::HashMap;

const MAX_VALUES: usize = 1 << 20;

/// Values refer to each other by their place in a [`Pickle`], so that sharing costs nothing and cycles do no harm.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Int(i64),
    Text(String),
    Global(String),
    /// A tuple or a list.
    Sequence(Vec<usize>),
    /// Keys and values by turns.
    Dict(Vec<usize>),
    Call(usize, usize),
    Persistent(usize),
    Other,
}

#[derive(Default)]
pub struct Pickle {
    values: Vec<Value>,
    stack: Vec<usize>,
    marks: Vec<usize>,
    memo: HashMap<u64, usize>,
    pub root: usize,
}

pub fn take<'a>(input: &mut &'a [u8], count: u64) -> Option<&'a [u8]> {
    input.split_off(..usize::try_from(count).ok()?)
}

pub fn unsigned(input: &mut &[u8], size: u64) -> Option<u64> {
    Some(take(input, size)?.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

fn counted<'a>(input: &mut &'a [u8], size: u64) -> Option<&'a [u8]> {
    unsigned(input, size).and_then(|count| take(input, count))
}

fn line(input: &mut &[u8]) -> Option<String> {
    let length = input.iter().position(|&byte| byte == b'\n')?;
    Some(String::from_utf8_lossy(&take(input, length as u64 + 1)?[..length]).into())
}

impl Pickle {
    /// Reads one pickle from the front of `input`. None if it is malformed, or uses what no checkpoint does.
    pub fn read(input: &mut &[u8]) -> Option<Self> {
        let mut pickle = Self::default();
        loop {
            match take(input, 1)?[0] {
                b'.' => return pickle.stack.pop().map(|root| Self { root, ..pickle }),
                code => pickle.step(code, input)?,
            }
            if pickle.values.len() + pickle.stack.len() + pickle.marks.len() + pickle.memo.len() > MAX_VALUES {
                return None;
            }
        }
    }

    fn last(&mut self, count: usize) -> Option<Vec<usize>> {
        Some(self.stack.split_off(self.stack.len().checked_sub(count)?))
    }

    fn marked(&mut self) -> Option<Vec<usize>> {
        let count = self.stack.len().checked_sub(self.marks.pop()?)?;
        self.last(count)
    }

    fn step(&mut self, code: u8, input: &mut &[u8]) -> Option<()> {
        let text = |bytes: &[u8]| Value::Text(String::from_utf8_lossy(bytes).into());
        let value = match code {
            // Protocol and frame.
            0x80 => return take(input, 1).map(drop),
            0x95 => return take(input, 8).map(drop),
            b'(' => {
                self.marks.push(self.stack.len());
                return Some(());
            }
            b'q' | b'r' | 0x94 => {
                let key = if code == 0x94 {
                    self.memo.len() as u64
                } else {
                    unsigned(input, if code == b'q' { 1 } else { 4 })?
                };
                self.memo.insert(key, *self.stack.last()?);
                return Some(());
            }
            b'h' | b'j' => {
                self.stack.push(*self.memo.get(&unsigned(input, if code == b'h' { 1 } else { 4 })?)?);
                return Some(());
            }
            // An object's state.
            b'b' => return self.stack.pop().map(drop),
            b'a' | b's' | b'e' | b'u' => {
                let items = if matches!(code, b'e' | b'u') {
                    self.marked()?
                } else {
                    self.last(1 + usize::from(code == b's'))?
                };
                match &mut self.values[*self.stack.last()?] {
                    Value::Sequence(own) | Value::Dict(own) => own.extend(items),
                    // An OrderedDict is made by a call, and then filled.
                    other => *other = Value::Dict(items),
                }
                return Some(());
            }
            b'N' | 0x88 | 0x89 => Value::Other,
            b'G' => take(input, 8).map(|_| Value::Other)?,
            0x8a | b'C' => counted(input, 1).map(|_| Value::Other)?,
            b'B' => counted(input, 4).map(|_| Value::Other)?,
            b'K' => Value::Int(unsigned(input, 1)? as i64),
            b'M' => Value::Int(unsigned(input, 2)? as i64),
            b'J' => Value::Int((unsigned(input, 4)? as i32).into()),
            b'X' | b'T' => text(counted(input, 4)?),
            0x8c | b'U' => text(counted(input, 1)?),
            b'c' => Value::Global(format!("{}.{}", line(input)?, line(input)?)),
            0x93 => self.last(2).and_then(|two| {
                Some(Value::Global(format!("{:.100}.{:.100}", self.text(two[0])?, self.text(two[1])?)))
            })?,
            b'}' => Value::Dict(Vec::new()),
            b']' | b')' => Value::Sequence(Vec::new()),
            b't' => Value::Sequence(self.marked()?),
            0x85..=0x87 => Value::Sequence(self.last(usize::from(code - 0x84))?),
            b'R' | 0x81 => self.last(2).map(|two| Value::Call(two[0], two[1]))?,
            b'Q' => Value::Persistent(self.stack.pop()?),
            _ => return None,
        };
        self.stack.push(self.values.len());
        self.values.push(value);
        Some(())
    }

    pub fn get(&self, at: usize) -> &Value {
        &self.values[at]
    }

    pub fn all(&self) -> &[Value] {
        &self.values
    }

    pub fn text(&self, at: usize) -> Option<&str> {
        if let Value::Text(text) | Value::Global(text) = self.get(at) { Some(text) } else { None }
    }

    pub fn size(&self, at: usize) -> Option<usize> {
        if let Value::Int(number) = self.get(at) { usize::try_from(*number).ok() } else { None }
    }

    pub fn items(&self, at: usize) -> Option<&[usize]> {
        if let Value::Sequence(items) | Value::Dict(items) = self.get(at) { Some(items) } else { None }
    }

    pub fn entry(&self, dict: usize, key: &str) -> Option<usize> {
        self.items(dict)?.as_chunks().0.iter().find(|[own, _]| self.text(*own) == Some(key)).map(|[_, value]| *value)
    }
}
