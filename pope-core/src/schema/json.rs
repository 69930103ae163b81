//! A check of JSON text (RFC 8259) that builds nothing and parses no number.

use super::decimal::{take_digits, take_one};
use crate::limits;

const INVALID: &str = "needs a valid JSON value";

/// Checks for exactly one value, or gives the end of a message.
pub(super) fn check(text: &str) -> Result<(), &'static str> {
    let text = &mut text.as_bytes();
    value(text, 0)?;
    if text.is_empty() { Ok(()) } else { Err(INVALID) }
}

/// Takes a value with the space around it.
fn value(text: &mut &[u8], depth: usize) -> Result<(), &'static str> {
    space(text);
    match take_one(text, b"[{") {
        Some(_) if depth == limits::JSON_DEPTH => return Err("holds JSON nested over 64 deep"),
        Some(b'[') => items(text, b']', depth + 1)?,
        Some(_) => items(text, b'}', depth + 1)?,
        None if text.starts_with(b"\"") => string(text).ok_or(INVALID)?,
        None => word(text).or_else(|| number(text)).ok_or(INVALID)?,
    }
    space(text);
    Ok(())
}

fn items(text: &mut &[u8], close: u8, depth: usize) -> Result<(), &'static str> {
    space(text);
    if take_one(text, &[close]).is_some() {
        return Ok(());
    }
    loop {
        if close == b'}' {
            space(text);
            string(text).ok_or(INVALID)?;
            space(text);
            take_one(text, b":").ok_or(INVALID)?;
        }
        value(text, depth)?;
        if take_one(text, &[b',', close]).ok_or(INVALID)? == close {
            return Ok(());
        }
    }
}

fn string(text: &mut &[u8]) -> Option<()> {
    take_one(text, b"\"")?;
    loop {
        match text.split_off_first()? {
            b'"' => return Some(()),
            b'\\' if take_one(text, b"\"\\/bfnrt").is_none() => {
                take_one(text, b"u")?;
                text.split_off(..4)?.iter().all(u8::is_ascii_hexdigit).then_some(())?;
            }
            0..0x20 => return None,
            _ => {}
        }
    }
}

fn word(text: &mut &[u8]) -> Option<()> {
    *text = ["true", "false", "null"].iter().find_map(|word| text.strip_prefix(word.as_bytes()))?;
    Some(())
}

fn number(text: &mut &[u8]) -> Option<()> {
    take_one(text, b"-");
    if matches!(take_digits(text), [] | [b'0', _, ..]) {
        return None;
    }
    if take_one(text, b".").is_some() {
        take_digits(text).first()?;
    }
    if take_one(text, b"eE").is_some() {
        take_one(text, b"+-");
        take_digits(text).first()?;
    }
    Some(())
}

fn space(text: &mut &[u8]) {
    while take_one(text, b" \t\n\r").is_some() {}
}
