//! Frames from a faulty client. Whatever they say, the server's data stays well formed and its
//! calls end.

#![no_main]

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pope_core::protocol::{self, Request};
use pope_fuzz::edit::{Tamperer, Tampering};
use pope_fuzz::scene::{Action, Conditions, Scene, play};
use pope_fuzz::support::{Pair, Verdict, sleep};

#[derive(Arbitrary, Debug)]
struct Input {
    conditions: Conditions,
    actions: [Option<Action>; 5],
    tamperings: Vec<Tampering>,
    /// For a second connection, before or after a valid greeting.
    greet: bool,
    frames: Vec<Vec<u8>>,
}

fuzz_target!(|input: Input| play(run(input)));

async fn run(input: Input) {
    let mut scene = Scene::new(input.conditions).await;
    let (pair, wire) = (scene.pair.clone(), scene.wire.clone());
    let mut tamperer = Tamperer::new(input.tamperings);
    scene.wire.on_request(move |id, request| {
        let mut frames = tamperer.frames(id, request).into_iter().map(|f| protocol::decode(&f));
        let Some(first) = frames.next() else { return Verdict::Drop };
        let Ok((new_id, new)) = first else { return Verdict::Cut };
        if frames.len() > 0 || new_id != id {
            wire.inject_request(new_id, &new);
        }
        *request = new;
        if new_id == id { Verdict::Pass } else { Verdict::Drop }
    });
    for action in input.actions.into_iter().flatten() {
        let _ = scene.act(action).await;
    }
    send_raw(&pair, input.greet, input.frames).await;
    drop(scene);

    sleep(3000).await;
    let load = pair.service().load();
    assert_eq!((load.running, load.write_bytes, load.unsent_bytes), (0, 0, 0));
    pair.engine().checkpoint().await.unwrap();
    pair.restart();
    for name in pair.engine().names("", usize::MAX).await.unwrap() {
        pair.engine().check(&name).await.unwrap();
    }
}

async fn send_raw(pair: &Pair, greet: bool, frames: Vec<Vec<u8>>) {
    let session = pair.service().connect();
    let hello = protocol::encode(1, &Request::Hello { features: 0, token: None });
    for frame in greet.then_some(hello).into_iter().chain(frames) {
        if session.receive(&frame).await.is_err() {
            return;
        }
        sleep(1).await;
    }
}
