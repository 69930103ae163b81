//! Single inserts, which share a batch with those made in the same turn of the event loop.

use super::BATCH_BYTES;
use super::job::{Changes, Job};
use crate::client::{Collection, lock};
use crate::schema::Schema;
use crate::{Result, cipher};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared, poll_fn};
use std::sync::{Arc, Mutex, Weak};
use std::task::Poll;

type Sending = BoxFuture<'static, Result<()>>;

/// A batch that has not been sealed yet. Its callers own it, so it goes if they all give up.
pub(super) struct Gathering {
    changes: Weak<Mutex<Option<Changes>>>,
    /// Once sealed, since the server sees where a batch ends.
    bytes: usize,
    sending: Option<WeakShared<Sending>>,
}

impl Collection {
    /// Stores one row that was encoded with `schema`, and returns when it is durable.
    pub async fn insert(&self, schema: &Arc<Schema>, row: &[u8]) -> Result<()> {
        let sending = self.join_batch(schema, row);
        let_others_run().await;
        sending.await
    }

    fn join_batch(&self, schema: &Arc<Schema>, row: &[u8]) -> Shared<Sending> {
        let bytes = self.opened().sealer.sealed_len(row.len());
        let mut outbox = self.outbox();
        if let Some(gathering) = &mut outbox.gathering
            && gathering.bytes < BATCH_BYTES
            && let Some(changes) = gathering.changes.upgrade()
            && let Some(changes) = &mut *lock(&changes)
            && Arc::ptr_eq(&changes.schema, schema)
            && let Some(sending) = gathering.sending.as_ref().and_then(WeakShared::upgrade)
        {
            changes.rows.push(row);
            gathering.bytes += bytes;
            return sending;
        }
        let mut changes = Changes::new(schema.clone());
        changes.rows.push(row);
        let changes = Arc::new(Mutex::new(Some(changes)));
        let weak = Arc::downgrade(&changes);
        let sending = send(self.clone(), changes).boxed().shared();
        outbox.gathering = Some(Gathering { changes: weak, bytes, sending: sending.downgrade() });
        sending
    }
}

async fn send(collection: Collection, changes: Arc<Mutex<Option<Changes>>>) -> Result<()> {
    let changes = lock(&changes).take().expect("a batch is sent once");
    // Thousands of calls made at once fill many batches, which must not be sealed in one go.
    if changes.len() > 256 {
        collection.link().pause().await;
    }
    let order = cipher::Shuffle::new(changes.len(), collection.random())?.finish();
    collection.link().count_round();
    let first_row_id = collection.random().bytes()?;
    Job { changes: Arc::new(changes), order, first_row_id, name: None, read_at: None }
        .run(collection)
        .await
        .map(drop)
}

/// Goes to the back of the queue of tasks that are ready, which involves no timer.
async fn let_others_run() {
    let mut waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
