//! The one thread that writes, and its group commit.

use super::sql::{Sql, failure, run};
use pope_core::{Code, Error, Result};
use rusqlite::Connection;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};
use tokio::sync::oneshot;

/// A group takes no further job after this long, so that its first does not wait without end.
const GROUP_TIME: Duration = Duration::from_millis(10);

/// The queue is bounded by its callers, each of which waits for its job.
#[derive(Clone)]
pub struct Writer(pub Sender<Task>);

pub enum Task {
    /// Shares a transaction with its neighbours.
    Shared(Box<dyn Job>),
    /// Runs between transactions.
    Alone(Box<dyn Job>),
}

pub trait Job: Send {
    /// May run again after a rollback.
    fn run(&mut self, db: &Connection) -> Sql<()>;
    fn finish(self: Box<Self>, outcome: Result<()>);
}

struct Work<F, T> {
    action: F,
    value: Option<T>,
    reply: oneshot::Sender<Result<T>>,
}

impl<F: Fn(&Connection) -> Sql<T> + Send, T: Send> Job for Work<F, T> {
    fn run(&mut self, db: &Connection) -> Sql<()> {
        self.value = Some((self.action)(db)?);
        Ok(())
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        let Self { value, reply, .. } = *self;
        let _ = reply.send(outcome.and_then(|()| value.ok_or_else(stopped)));
    }
}

impl Writer {
    /// Runs an action in a transaction, and gives its value once that is durable.
    pub async fn write<T: Send + 'static>(
        &self,
        action: impl Fn(&Connection) -> Sql<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(Task::Shared, action).await.map_err(|_| stopped())?
    }

    /// Runs a task from a thread that may block.
    pub fn wait<T: Send + 'static>(
        &self,
        kind: fn(Box<dyn Job>) -> Task,
        action: impl Fn(&Connection) -> Sql<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(kind, action).blocking_recv().map_err(|_| stopped())?
    }

    fn submit<T: Send + 'static>(
        &self,
        kind: fn(Box<dyn Job>) -> Task,
        action: impl Fn(&Connection) -> Sql<T> + Send + 'static,
    ) -> oneshot::Receiver<Result<T>> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.0.send(kind(Box::new(Work { action, value: None, reply })));
        outcome
    }
}

/// Serves tasks until every [`Writer`] is gone, and calls `committed` after each group.
pub fn serve(db: &Connection, tasks: &Receiver<Task>, mut committed: impl FnMut()) {
    let mut next = None;
    while let Some(task) = next.take().or_else(|| tasks.recv().ok()) {
        let first = match task {
            Task::Shared(job) => job,
            Task::Alone(mut job) => {
                let outcome = job.run(db).map_err(failure);
                job.finish(outcome);
                continue;
            }
        };
        let mut group = vec![first];
        let outcome = transaction(db, || {
            let start = Instant::now();
            group[0].run(db)?;
            while next.is_none() && start.elapsed() < GROUP_TIME {
                match tasks.try_recv() {
                    Ok(Task::Shared(job)) => group.push_mut(job).run(db)?,
                    Ok(alone) => next = Some(alone),
                    Err(_) => break,
                }
            }
            Ok(())
        });
        // The group was rolled back whole, so each job gets a transaction and outcome of its own.
        let separately = outcome.is_err() && group.len() > 1;
        for mut job in group {
            let own = if separately { transaction(db, || job.run(db)) } else { outcome.clone() };
            job.finish(own);
        }
        committed();
    }
}

fn transaction(db: &Connection, body: impl FnOnce() -> Sql<()>) -> Result<()> {
    let outcome =
        run(db, "BEGIN IMMEDIATE", []).and_then(|_| body()).and_then(|()| run(db, "COMMIT", []));
    // After some errors SQLite has rolled back by itself.
    if !db.is_autocommit() {
        let _ = run(db, "ROLLBACK", []);
    }
    outcome.map(drop).map_err(failure)
}

pub fn stopped() -> Error {
    Code::Storage.error("the store has stopped; restart the server")
}
