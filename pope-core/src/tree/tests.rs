//! What a checkpoint shows without being opened: its ids, its sizes and its order of writing.

use super::{Entries, ROOT, Seal, Sealing, Tree};
use crate::protocol::{Bytes, Mark, TreeKey};
use crate::store::Changes;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

const WIDTH: usize = 32;
const LEAVES: usize = 64;
const ROWS: u64 = 100_000;

fn entries(positions: &[u64]) -> Entries {
    let label = |position: &u64| position.to_le_bytes().repeat(WIDTH / 8);
    Entries { positions: positions.to_vec(), labels: positions.iter().flat_map(label).collect() }
}

/// A root with leaves of these sizes, which get the positions in the order given.
fn tree(sealed: bool, sizes: &[usize], mut positions: &[u64]) -> Tree {
    let sealing = Sealing::new(Seal::new(TreeKey::new(&[7; 32]), 1, 0), [0; 32], 0);
    let mut tree = Tree::new(0, LEAVES - 1, WIDTH, sealed.then_some(sealing));
    tree.watermark.rows = ROWS;
    let leaves: Vec<_> = sizes.iter().map(|&size| positions.split_off(..size).unwrap()).collect();
    let pivots: Vec<u64> = leaves[..LEAVES - 1].iter().map(|leaf| leaf[0]).collect();
    tree.give_list(ROOT, &entries(&pivots));
    for (leaf, positions) in tree.children(ROOT).to_vec().into_iter().zip(leaves) {
        tree.push(leaf, &entries(positions), 0..positions.len());
    }
    tree
}

fn save(tree: &mut Tree, seed: u8) -> Changes {
    let draft = tree.draft(Mark::default(), [seed; 32], |_| None);
    tree.draft_stored();
    draft.encode([!seed; 32])
}

fn sizes(changes: &Changes) -> [Vec<usize>; 2] {
    [&changes.nodes, &changes.buffers].map(|records: &Vec<(u64, Bytes)>| {
        let mut sizes: Vec<_> = records.iter().map(|(_, record)| record.len()).collect();
        sizes.sort_unstable();
        sizes
    })
}

#[test]
fn trees_of_one_shape_store_the_same_sizes_whichever_rows_their_pages_hold() {
    let shape: Vec<usize> = (1..=LEAVES).map(|leaf| leaf * leaf / 3 + 1).collect();
    let rising: Vec<u64> = (0..ROWS).collect();
    let mut scattered = rising.clone();
    scattered.shuffle(&mut StdRng::seed_from_u64(0));
    for sealed in [true, false] {
        let [a, b] = [&rising, &scattered].map(|it| sizes(&save(&mut tree(sealed, &shape, it), 1)));
        assert_eq!([a[0] == b[0], a[1] == b[1]], [sealed; 2]);
    }
}

#[test]
fn a_page_that_has_lost_a_row_is_as_large_as_the_others() {
    let positions: Vec<u64> = (0..ROWS).collect();
    for sealed in [true, false] {
        let mut tree = tree(sealed, &[100; LEAVES], &positions);
        let [_, before] = sizes(&save(&mut tree, 1));
        let leaf = tree.children(ROOT)[9];
        let key = tree.pages(leaf).next().unwrap().key;
        tree.shrink_page(leaf, key, entries(&positions[901..1000]));
        let [_, rewritten] = sizes(&save(&mut tree, 2));
        assert_eq!(before.contains(&rewritten[0]), sealed);
    }
}

#[test]
fn neither_ids_nor_the_order_of_writing_and_freeing_follow_the_leaves() {
    let positions: Vec<u64> = (0..ROWS).collect();
    for sealed in [true, false] {
        let mut tree = tree(sealed, &[10; LEAVES], &positions);
        let written: Vec<u64> = save(&mut tree, 1).buffers.iter().map(|(id, _)| *id).collect();
        let mut in_order = Vec::new();
        for leaf in tree.children(ROOT).to_vec() {
            let page = tree.pages(leaf).next().unwrap().clone();
            in_order.push(page.id);
            tree.shrink_page(leaf, page.key, Entries::default());
        }
        let (freed, mut by_id) = (save(&mut tree, 2).dead_buffers, in_order.clone());
        by_id.sort_unstable();
        for shown in [written, freed, by_id] {
            let rank = |id: &u64| in_order.iter().position(|other| other == id).unwrap();
            let neighbours = shown.windows(2).filter(|it| rank(&it[0]).abs_diff(rank(&it[1])) == 1);
            // A random order has two on average.
            let count = neighbours.count();
            assert!(if sealed { count < 8 } else { count == LEAVES - 1 }, "{count}");
        }
    }
}
