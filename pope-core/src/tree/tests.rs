//! What a checkpoint shows without being opened: its ids, its sizes and its order of writing. And
//! what is read from one that servers of both formats have written.

use super::{Entries, ROOT, Seal, Sealing, Tree};
use crate::protocol::{Bytes, Mark, TreeKey, to_bytes};
use crate::store::{Changes, format};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use std::collections::HashMap;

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

#[test]
fn totals_that_a_server_of_format_1_has_left_out_of_date_are_not_trusted() -> crate::Result<()> {
    let mut tree = Tree::new(0, 4, WIDTH, None);
    tree.watermark.rows = ROWS;
    let last_leaf = |tree: &Tree| tree.walk(ROOT, 0).last().unwrap();
    for first in (0..200).step_by(4) {
        let leaf = last_leaf(&tree);
        tree.give_list(leaf, &entries(&Vec::from_iter(first..first + 4)));
        tree.rebalance(leaf);
    }
    let mut stored: HashMap<u64, Bytes> = save(&mut tree, 1).nodes.into_iter().collect();

    // It rewrites the leaf's parent and the root in place, and nothing between them.
    let leaf = last_leaf(&tree);
    let path: Vec<_> = tree.path(leaf).collect();
    assert!(path.len() > 3);
    tree.push(leaf, &entries(&[500]), 0..1);
    for node in [path[1], ROOT] {
        let id = tree.subtree(node).record;
        stored.insert(id, format::wrap(id, &[&to_bytes(&tree.record(node).0, 0)]));
    }

    let (mut tree, _) = Tree::load(&stored[&0], 0, 4, WIDTH, None)?;
    assert!(tree.lacks_totals());
    let absent = |tree: &Tree| tree.walk(ROOT, 0).find(|&node| tree.is_paged_out(node));
    while let Some(node) = absent(&tree) {
        tree.page_in(node, &stored[&tree.subtree(node).record])?;
    }
    tree.add_totals();
    assert_eq!((tree.check(), tree.node(ROOT).count, tree.pivot_count()), (Ok(()), 1, 200));
    Ok(())
}
