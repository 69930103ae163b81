//! Frames from a faulty server. Every call ends, and the rows that a query gives are in its range
//! and in order.

#![no_main]

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pope_fuzz::edit::{Tamperer, Tampering};
use pope_fuzz::scene::{Action, Conditions, Scene, play};
use pope_fuzz::support::Verdict;

#[derive(Arbitrary, Debug)]
struct Input {
    conditions: Conditions,
    actions: [Option<Action>; 4],
    tamperings: Vec<Tampering>,
}

fuzz_target!(|input: Input| play(run(input)));

async fn run(input: Input) {
    let mut scene = Scene::new(input.conditions).await;
    let (wire, mut tamperer) = (scene.wire.clone(), Tamperer::new(input.tamperings));
    scene.wire.on_reply(move |id, reply| {
        tamperer.frames(id, reply).iter().for_each(|frame| wire.inject_bytes(frame));
        Verdict::Drop
    });
    for action in input.actions.into_iter().flatten() {
        let _ = scene.act(action).await;
    }
}
