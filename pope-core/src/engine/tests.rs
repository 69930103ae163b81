//! What only a test inside the engine can do: break a tree in memory.

use super::{Engine, Exchange, Host, Options};
use crate::protocol::{
    BatchBuilder, Goal, Hint, Positions, Reply, Request, SealedRow, Search, Settings, Target,
    TreeRef, Write,
};
use crate::store::MemoryStore;
use crate::tree::{Entries, ROOT};
use crate::{Code, Result};
use futures_util::future::BoxFuture;
use std::sync::Arc;
use std::time::Duration;

struct Still;

impl Host for Still {
    fn now(&self) -> u64 {
        0
    }

    fn sleep(&self, _: Duration) -> BoxFuture<'static, ()> {
        Box::pin(std::future::pending())
    }

    fn spawn(&self, _: BoxFuture<'static, ()>) {}

    fn seed(&self) -> [u8; 32] {
        [1; 32]
    }
}

/// A client that takes replies and answers none.
#[async_trait::async_trait]
impl Exchange for Vec<Reply> {
    async fn send(&mut self, reply: Reply) -> Result<()> {
        self.push(reply);
        Ok(())
    }

    async fn receive(&mut self) -> Result<Request> {
        Err(Code::Closed.error("the client has left"))
    }
}

#[tokio::test]
async fn a_broken_invariant_is_named_and_costs_only_its_tree() -> Result<()> {
    let store = Arc::new(MemoryStore::new());
    let start = || Engine::new(store.clone(), None, Arc::new(Still), Options::default());
    let (engine, settings) = (start(), Settings { fanout: 4, widths: vec![32, 32] });
    let target = Target { name: "c".into(), id: [0; 16], epoch: 1, inbox: false };
    engine.create("c", target.id, settings.clone(), "".into()).await?;
    let mut rows = BatchBuilder::default();
    (0..3).for_each(|row| rows.push(SealedRow { labels: &[row; 64], sealed: b"row" }));
    let (rows, deletes, forget) = (rows.finish(), Positions::default(), Vec::new());
    engine
        .write(Write { target: target.clone(), id: [0; 16], memo: None, rows, deletes, forget })
        .await?;

    let collection = engine.open("c").await?;
    for number in 0..2 {
        let index = collection.index(1, &settings, &TreeRef::clear(number))?;
        let mut locked = index.load().await?;
        locked.catch_up(collection.state().head).await?;
        locked.tree_mut().give_list(ROOT, &Entries { positions: vec![1], labels: vec![1; 32] });
        locked.save().await?;
        if number == 0 {
            let pivot = locked.tree().list(ROOT)[0];
            locked.tree_mut().misplace(pivot);
        }
    }
    let search = Request::Search(Search {
        target,
        tree: TreeRef::clear(0),
        snapshot: None,
        endpoints: vec![Hint { below: Some([1; 16]), above: None }],
        goal: Goal::Range { lower: true, upper: false, take: None },
        from: 0,
        steps: 9,
    });
    let mut replies = Vec::new();
    let error = engine.serve(search.clone(), &mut replies).await.unwrap_err();
    assert_eq!((error.code(), replies.len()), (Code::Storage, 0));
    assert!(error.message().contains("a pivot is not in its node's list"), "{error}");

    engine.serve(search, &mut replies).await?;
    let [Reply::Rows(rows)] = &replies[..] else { panic!("{replies:?}") };
    assert_eq!(rows.positions.parse()?, [0, 1, 2]);
    assert_eq!(engine.metrics().trees_rebuilt, 1);
    engine.checkpoint().await?;
    assert_eq!(start().check("c").await?.pivots, [0, 1]);
    Ok(())
}
