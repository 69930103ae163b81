//! Sorting records by label. It is a radix sort, because comparing a million labels takes about as
//! long as opening them.

use super::Records;
use crate::client::link::rules::broken;
use crate::{Error, Result};

/// Up to this many records are sorted by comparing them.
const FEW: usize = 24;

/// A record's number, and what it is being sorted by.
#[derive(Clone, Copy)]
struct Item {
    key: u64,
    at: usize,
}

/// The numbers of the records, by ascending label. It refuses a label that comes twice.
pub(super) fn label_order(records: &Records) -> Result<impl Iterator<Item = usize>> {
    let mut items: Vec<Item> = (0..records.len()).map(|at| Item { key: 0, at }).collect();
    let mut spare = items.clone();
    sort(records, &mut items, &mut spare, 0)?;
    Ok(items.into_iter().map(|item| item.at))
}

pub(super) fn repeated() -> Error {
    broken("sent a label twice")
}

/// Sorts items whose labels agree before `word`: by the top 16 bits in which that word differs, and
/// then each run that those leave tied.
fn sort(records: &Records, items: &mut [Item], spare: &mut [Item], word: usize) -> Result<()> {
    if items.len() <= FEW {
        return insertion_sort(records, items);
    }
    if word == records.label_words() {
        return Err(repeated());
    }
    let (mut least, mut most) = (u64::MAX, 0);
    for item in items.iter_mut() {
        item.key = records.label_word(item.at, word);
        (least, most) = (least.min(item.key), most.max(item.key));
    }
    let Some(top_bit) = (most - least).checked_ilog2() else {
        return sort(records, items, spare, word + 1);
    };
    for item in items.iter_mut() {
        item.key = (item.key - least) >> top_bit.saturating_sub(15);
    }
    let spare = &mut spare[..items.len()];
    sort_by_byte(items, spare, 0);
    sort_by_byte(spare, items, 8);
    let mut start = 0;
    for end in 1..=items.len() {
        if end == items.len() || items[end].key != items[start].key {
            if end - start > 1 {
                sort(records, &mut items[start..end], spare, word)?;
            }
            start = end;
        }
    }
    Ok(())
}

/// A stable counting sort by one byte of the keys.
fn sort_by_byte(from: &[Item], to: &mut [Item], shift: u32) {
    let byte = |item: &Item| usize::from((item.key >> shift) as u8);
    let mut next = [0; 256];
    for item in from {
        next[byte(item)] += 1;
    }
    let mut total = 0;
    for count in &mut next {
        total += std::mem::replace(count, total);
    }
    for item in from {
        to[next[byte(item)]] = *item;
        next[byte(item)] += 1;
    }
}

fn insertion_sort(records: &Records, items: &mut [Item]) -> Result<()> {
    for sorted in 1..items.len() {
        for place in (1..=sorted).rev() {
            let (before, new) = (items[place - 1].at, items[place].at);
            let words = |word| (records.label_word(before, word), records.label_word(new, word));
            match (0..records.label_words()).map(words).find(|(before, new)| before != new) {
                None => return Err(repeated()),
                Some((before, new)) if before < new => break,
                Some(_) => items.swap(place - 1, place),
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Distinct labels of 32 bytes. Each word is drawn from so many bits, and the last is unique.
    fn labels(count: u64, bits: [u32; 3]) -> Vec<Vec<u8>> {
        let scramble = |n: u64| n.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let word = |n, bits| scramble(n).checked_shr(64 - bits).unwrap_or(0);
        let label = |n| [word(n, bits[0]), word(n * n, bits[1]), word(!n, bits[2]), scramble(n)];
        (0..count).map(|n| label(n).map(u64::to_be_bytes).concat()).collect()
    }

    fn merged(sorted: &[Vec<u8>], extra: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
        let records = |labels: &[Vec<u8>]| {
            let mut records = Records::new(32);
            labels.iter().for_each(|label| records.push(label, label[31].into()));
            records
        };
        let all = Records::new(32).merged(&records(sorted))?.merged(&records(extra))?;
        assert!(all.iter().all(|(label, position)| position == u64::from(label[31])));
        Ok(all.iter().map(|(label, _)| label.to_vec()).collect())
    }

    #[test]
    fn labels_of_any_spread_sort_as_their_bytes_do_and_a_repeated_one_is_refused() {
        for bits in [[64, 64, 64], [0, 0, 0], [1, 3, 64], [17, 0, 2], [8, 1, 0]] {
            for (count, old) in [(2, 1), (25, 0), (3000, 10), (3000, 2900)] {
                let all = labels(count, bits);
                let mut model = all.clone();
                model.sort();
                let (old, new) = all.split_at(old);
                assert_eq!(merged(old, new).unwrap(), model);
                for (again, times) in [(&all[0], 1), (&new[0], 1), (&new[0], 2 * FEW)] {
                    let repeating = [new, &vec![again.clone(); times]].concat();
                    assert!(merged(old, &repeating).is_err());
                }
            }
        }
    }
}
