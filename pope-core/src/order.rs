//! The sorts and the one ordered map that the client uses for byte strings, records and positions.
//!
//! Each further type that std sorts or keeps in a `BTreeMap` adds about 2 kB to the gzipped
//! WebAssembly, so client code brings its data into these shapes.

use std::cmp::Ordering;
use std::collections::BTreeMap;

/// Byte strings in order, each with 128 bits of the user's choice.
pub(crate) type ByteMap = BTreeMap<Box<[u8]>, u128>;

/// Compares the items with these numbers, whose prefixes are equal.
pub(crate) type Tie<'a> = &'a dyn Fn(u32, u32) -> Ordering;

/// Stands for an item while it is sorted.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    /// The start of the item's key, which settles nearly every comparison.
    prefix: (u64, u64),
    pub item: u32,
}

impl Entry {
    pub fn new(prefix: u128, item: usize) -> Self {
        Self { prefix: ((prefix >> 64) as u64, prefix as u64), item: item as u32 }
    }
}

/// The first 16 bytes of a key, with zeros after a shorter one.
pub(crate) fn prefix_of(key: &[u8]) -> [u8; 16] {
    let (mut prefix, length) = ([0; 16], key.len().min(16));
    prefix[..length].copy_from_slice(&key[..length]);
    prefix
}

/// Moves the entries that belong at `ranks` there, in order. Lesser ones end up before them.
pub(crate) fn sort_ranks(mut entries: &mut [Entry], ranks: std::ops::Range<usize>, tie: Tie<'_>) {
    let order = |a: &Entry, b: &Entry| match a.prefix.cmp(&b.prefix) {
        Ordering::Equal => tie(a.item, b.item),
        settled => settled,
    };
    if ranks.end < entries.len() {
        entries = entries.select_nth_unstable_by(ranks.end, order).0;
    }
    if ranks.start > 0 {
        entries = entries.select_nth_unstable_by(ranks.start - 1, order).2;
    }
    entries.sort_unstable_by(order);
}

/// Of `count` keys, the numbers of those whose ranks in ascending order are `ranks`.
pub(crate) fn ranked<'a>(
    count: usize,
    ranks: std::ops::Range<usize>,
    key: &dyn Fn(usize) -> &'a [u8],
) -> impl Iterator<Item = usize> + use<> {
    let mut entries = Vec::with_capacity(count);
    for item in 0..count {
        entries.push(Entry::new(u128::from_be_bytes(prefix_of(key(item))), item));
    }
    sort_ranks(&mut entries, ranks.clone(), &|a, b| key(a as usize).cmp(key(b as usize)));
    ranks.map(move |rank| entries[rank].item as usize)
}

/// Of `count` keys, the one that has `skip` before it in ascending order.
pub(crate) fn nth_key<'a>(count: usize, skip: usize, key: &dyn Fn(usize) -> &'a [u8]) -> &'a [u8] {
    key(ranked(count, skip..skip + 1, key).next().expect("the range has one rank"))
}

/// A radix sort, a byte at a time. Positions are small, so it takes few passes.
pub(crate) fn sort_positions(positions: &mut Vec<u64>) {
    let used = positions.iter().fold(0, |used, position| used | position);
    let mut sorted = vec![0; positions.len()];
    for shift in (0..u64::BITS - used.leading_zeros()).step_by(8) {
        let (digit, mut next) = (|position: u64| usize::from((position >> shift) as u8), [0; 257]);
        positions.iter().for_each(|&position| next[digit(position) + 1] += 1);
        (1..next.len()).for_each(|digit| next[digit] += next[digit - 1]);
        for &position in positions.iter() {
            sorted[next[digit(position)]] = position;
            next[digit(position)] += 1;
        }
        std::mem::swap(positions, &mut sorted);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positions_of_any_size_sort_as_in_a_plain_sort() {
        for (count, shift) in [(0, 0), (1, 0), (500, 63), (500, 56), (500, 47), (500, 0)] {
            let scattered = (0..count).map(|n: u64| n.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> shift);
            let (mut positions, mut sorted): (Vec<_>, Vec<_>) = scattered.map(|n| (n, n)).unzip();
            sort_positions(&mut positions);
            sorted.sort();
            assert_eq!(positions, sorted);
        }
    }

    #[test]
    fn any_span_of_ranks_is_that_of_a_plain_sort() {
        // Some differ only after the prefix, and some only in zeros at their end.
        let key = |n: usize| [vec![(n * 7 % 3) as u8; n % 2 * 16], vec![(n * 5 % 4) as u8; n % 5]];
        let keys: Vec<Vec<u8>> = (0..60).map(|n| key(n).concat()).collect();
        let mut sorted = keys.clone();
        sorted.sort();
        for end in 0..=keys.len() {
            for start in 0..=end {
                let found = ranked(keys.len(), start..end, &|at| &keys[at]);
                assert!(found.map(|at| &keys[at]).eq(&sorted[start..end]));
            }
        }
    }
}
