//! The tensors in a PyTorch checkpoint, in either of its file layouts.

use super::pickle::{Pickle, Value, take, unsigned};
use std::collections::HashMap;
use std::io::{Cursor, Read};

pub const MAX_BYTES: u64 = 256 << 20;

pub struct Checkpoint {
    pickle: Pickle,
    state: usize,
    storages: HashMap<String, Vec<u8>>,
}

/// The type and key of the storage that a persistent id names.
fn storage(pickle: &Pickle, id: usize) -> Option<(&str, &str)> {
    let &[_, kind, key, ..] = pickle.items(id)? else { return None };
    pickle.text(kind).zip(pickle.text(key))
}

fn zipped(bytes: &[u8]) -> Option<(Pickle, HashMap<String, Vec<u8>>)> {
    let (mut archive, mut pickle, mut storages, mut room) =
        (zip::ZipArchive::new(Cursor::new(bytes)).ok()?, None, HashMap::new(), MAX_BYTES);
    for index in 0..archive.len() {
        let (mut file, mut content) = (archive.by_index(index).ok()?, Vec::new());
        room -= file.by_ref().take(room).read_to_end(&mut content).ok()? as u64;
        match file.name().rsplit_once("/data/") {
            Some((_, key)) => _ = storages.insert(key.to_string(), content),
            None if file.name().ends_with("/data.pkl") => pickle = Pickle::read(&mut &content[..]),
            None => {}
        }
    }
    Some((pickle?, storages))
}

/// Three short pickles, the object, the storages' keys, and then each storage with its length.
fn legacy(mut bytes: &[u8]) -> Option<(Pickle, HashMap<String, Vec<u8>>)> {
    let [_, _, _, pickle, keys] = [(); 5].map(|()| Pickle::read(&mut bytes));
    let (pickle, keys, mut storages) = (pickle?, keys?, HashMap::new());
    let ids = pickle
        .all()
        .iter()
        .filter_map(|value| if let Value::Persistent(id) = value { storage(&pickle, *id) } else { None });
    let kinds: HashMap<_, _> = ids.map(|(kind, key)| (key, kind)).collect();
    for key in keys.items(keys.root)?.iter().map(|&key| keys.text(key)) {
        let width = match *kinds.get(key?)? {
            "torch.LongStorage" | "torch.DoubleStorage" => 8,
            "torch.FloatStorage" | "torch.IntStorage" => 4,
            "torch.HalfStorage" | "torch.ShortStorage" => 2,
            _ => 1,
        };
        let size = unsigned(&mut bytes, 8)?.checked_mul(width)?;
        storages.insert(key?.to_string(), take(&mut bytes, size)?.to_vec());
    }
    Some((pickle, storages))
}

impl Checkpoint {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (pickle, storages) = if bytes.starts_with(b"PK") { zipped(bytes) } else { legacy(bytes) }?;
        Some(Self { state: pickle.entry(pickle.root, "state_dict").unwrap_or(pickle.root), pickle, storages })
    }

    /// The values of a plain tensor of 32-bit floats.
    pub fn tensor(&self, name: &str) -> Option<Vec<f32>> {
        let pickle = &self.pickle;
        let &Value::Call(function, arguments) = pickle.get(pickle.entry(self.state, name)?) else { return None };
        let &[id, offset, shape, strides, ..] = pickle.items(arguments)? else { return None };
        let &Value::Persistent(id) = pickle.get(id) else { return None };
        let ("torch._utils._rebuild_tensor_v2", ("torch.FloatStorage", key)) =
            (pickle.text(function)?, storage(pickle, id)?)
        else {
            return None;
        };
        let [shape, strides] = [shape, strides]
            .map(|list| pickle.items(list)?.iter().map(|&item| pickle.size(item)).collect::<Option<Vec<_>>>());
        let (shape, strides) = shape.zip(strides).filter(|(shape, strides)| shape.len() == strides.len())?;
        let contiguous = |count: usize, (&size, &stride): (&usize, &usize)| {
            count.checked_mul(size).filter(|_| size == 1 || stride == count)
        };
        let count = shape.iter().zip(&strides).rev().try_fold(1, contiguous)?;
        let values = self.storages.get(key)?.as_chunks().0.get(pickle.size(offset)?..)?.get(..count)?;
        Some(values.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect())
    }
}
