//! Changes to bytes and to messages.

use arbitrary::Arbitrary;
use pope_core::protocol::{self, CallId, varint};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// A new value for a number. Most faults lie next to the right value or to a power of two.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Number {
    Moved(i8),
    Small(u8),
    NearPower(u8, i8),
    Any(u64),
}

impl Number {
    pub fn replacing(self, old: u64) -> u64 {
        match self {
            Self::Moved(by) => old.wrapping_add_signed(by.into()),
            Self::Small(new) => new.into(),
            Self::NearPower(bits, by) => {
                ((1u128 << (bits % 65)) as u64).wrapping_add_signed((by % 4).into())
            }
            Self::Any(new) => new,
        }
    }
}

/// An offset. Lengths and counts gather at the two ends of a record, around its opaque bytes.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Place {
    Anywhere(u16),
    NearStart(u8),
    NearEnd(u8),
}

#[derive(Arbitrary, Clone, Debug)]
pub enum ByteEdit {
    Varint { at: Place, new: Number },
    Set { at: Place, byte: u8 },
    Splice { at: Place, remove: u8, insert: Vec<u8> },
    Copy { from: Place, length: u8, to: Place },
    Replace(Vec<u8>),
}

impl ByteEdit {
    pub fn apply(&self, bytes: &mut Vec<u8>) {
        let total = bytes.len();
        let span = |at: Place, length: usize| {
            let start = match at {
                Place::Anywhere(at) => usize::from(at) % (total + 1),
                Place::NearStart(at) => total.min(usize::from(at % 32)),
                Place::NearEnd(at) => total.saturating_sub(usize::from(at % 32)),
            };
            start..total.min(start + length)
        };
        let (range, new) = match *self {
            Self::Varint { at, new } => {
                let (mut rest, mut encoded) = (&bytes[span(at, total)], Vec::new());
                varint::put(&mut encoded, new.replacing(varint::take(&mut rest).unwrap_or(0)));
                (span(at, 0).start..total - rest.len(), encoded)
            }
            Self::Set { at, byte } => (span(at, 1), vec![byte]),
            Self::Splice { at, remove, ref insert } => (span(at, remove.into()), insert.clone()),
            Self::Copy { from, length, to } => {
                (span(to, length.into()), bytes[span(from, length.into())].to_vec())
            }
            Self::Replace(ref new) => (0..total, new.clone()),
        };
        bytes.splice(range, new);
    }
}

/// A change to one field of a message, which keeps the lengths around it right.
#[derive(Arbitrary, Clone, Debug)]
pub struct FieldEdit {
    /// Picks among the message's fields at every depth.
    field: u8,
    number: Number,
    list: ListEdit,
}

#[derive(Arbitrary, Clone, Debug)]
enum ListEdit {
    Bytes(ByteEdit),
    /// These count in units of 16 if the list is long enough to hold labels.
    Remove(u8, u8),
    Repeat(u8, u8),
    Rotate(u8),
    Nullify,
}

impl FieldEdit {
    fn apply(&self, message: &mut Value) {
        let mut paths = Vec::new();
        list_fields(message, String::new(), &mut paths);
        let field = message.pointer_mut(&paths[usize::from(self.field) % paths.len()]).unwrap();
        match (&mut *field, &self.list) {
            (_, ListEdit::Nullify) => *field = Value::Null,
            (Value::Bool(truth), _) => *truth = !*truth,
            (Value::Array(items), edit) => edit_list(items, edit),
            (Value::String(text), ListEdit::Bytes(edit)) => {
                let mut bytes = text.clone().into_bytes();
                edit.apply(&mut bytes);
                *text = String::from_utf8_lossy(&bytes).into();
            }
            (old, _) => *field = self.number.replacing(old.as_u64().unwrap_or(0)).into(),
        }
    }
}

/// The bytes of a long byte string do not count as fields, or they would crowd out the rest.
fn list_fields(value: &Value, path: String, paths: &mut Vec<String>) {
    match value {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, v)| list_fields(v, format!("{path}/{name}"), paths));
        }
        Value::Array(items) if items.len() < 16 || !items[0].is_number() => {
            (0..).zip(items).for_each(|(at, v)| list_fields(v, format!("{path}/{at}"), paths));
        }
        _ => {}
    }
    paths.push(path);
}

fn edit_list(items: &mut Vec<Value>, edit: &ListEdit) {
    let (total, unit) = (items.len(), if items.len() < 32 { 1 } else { 16 });
    let span = |at: u8, length: u8| {
        let start = usize::from(at) % (total / unit + 1) * unit;
        start..total.min(start + usize::from(length) * unit)
    };
    match *edit {
        ListEdit::Bytes(ref edit) => {
            let mut bytes = items.iter().map(|item| item.as_u64().unwrap_or(0) as u8).collect();
            edit.apply(&mut bytes);
            *items = bytes.into_iter().map(Value::from).collect();
        }
        ListEdit::Remove(at, length) => drop(items.drain(span(at, length))),
        ListEdit::Repeat(at, length) => items.extend_from_within(span(at, length)),
        ListEdit::Rotate(by) => items.rotate_left(span(by, 0).start),
        ListEdit::Nullify => {}
    }
}

/// What happens to the frame of one number, counted along one direction of the wire.
#[derive(Arbitrary, Clone, Debug)]
pub struct Tampering {
    frame: u8,
    change: Change,
}

#[derive(Arbitrary, Clone, Debug)]
enum Change {
    Field(FieldEdit),
    Fields(FieldEdit, FieldEdit),
    Bytes(ByteEdit),
    /// An earlier message takes its place.
    Replay(u8),
    Repeat,
    Lose,
}

/// Applies tamperings to the messages of one direction.
pub struct Tamperer<M> {
    tamperings: Vec<Tampering>,
    history: Vec<M>,
}

impl<M: Clone + Serialize + DeserializeOwned> Tamperer<M> {
    pub fn new(tamperings: Vec<Tampering>) -> Self {
        Self { tamperings, history: Vec::new() }
    }

    /// The frames to deliver in place of the next message.
    pub fn frames(&mut self, id: CallId, message: &M) -> Vec<Vec<u8>> {
        let (number, mut copies) = (self.history.len(), 1);
        self.history.push(message.clone());
        let mut frame = protocol::encode(id, message);
        for Tampering { change, .. } in
            self.tamperings.iter().filter(|tampering| usize::from(tampering.frame % 64) == number)
        {
            match change {
                Change::Field(edit) => edit_fields::<M>(&mut frame, &[edit]),
                Change::Fields(first, second) => edit_fields::<M>(&mut frame, &[first, second]),
                Change::Bytes(edit) => edit.apply(&mut frame),
                Change::Replay(old) => {
                    frame = protocol::encode(id, &self.history[usize::from(*old) % (number + 1)]);
                }
                Change::Repeat => copies += 1,
                Change::Lose => copies = 0,
            }
        }
        vec![frame; copies]
    }
}

/// Edits that leave no message of the type are without effect.
fn edit_fields<M: Serialize + DeserializeOwned>(frame: &mut Vec<u8>, edits: &[&FieldEdit]) {
    let Ok((id, message)) = protocol::decode::<M>(frame) else { return };
    let Ok(mut value) = serde_json::to_value(message) else { return };
    edits.iter().for_each(|edit| edit.apply(&mut value));
    if let Ok(message) = serde_json::from_value::<M>(value) {
        *frame = protocol::encode(id, &message);
    }
}
