//! Bulk writes. Changes gather in a window, which is shuffled and sent as batches.

use super::job::{Changes, Job, ReadAt};
use super::pipeline::Pipeline;
use super::plan::{Plan, Sizing, UNBOUNDED, WINDOW_BYTES};
use super::resumable::{Agreed, Resumable, shuffled};
use crate::cipher::{Shuffle, row_id_after};
use crate::client::key_set::keep_last_of_each_key;
use crate::client::{Collection, OnProgress, Phase};
use crate::order::sort_positions;
use crate::schema::{PlainRows, Schema};
use crate::{Code, Error, Result, limits};
use std::mem;
use std::sync::Arc;

/// From this size, a window takes all its memory at once and passes it on to the next. WebAssembly
/// never gives memory back, so doubling would cost up to three times a window's size.
const LARGE_BYTES: u64 = 32 << 20;

/// How many rows are shuffled together. Order between windows shows to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Window {
    /// All of them. Nothing is sent before [`Writer::finish`].
    Whole,
    /// So many at a time, at least [`Window::LEAST_ROWS`].
    Rows(usize),
}

impl Window {
    pub const LEAST_ROWS: usize = 65_536;
}

impl Default for Window {
    fn default() -> Self {
        Self::Rows(4 * Self::LEAST_ROWS)
    }
}

/// The settings of a bulk insert.
#[derive(Clone, Debug, Default)]
pub struct InsertOptions {
    /// Makes the insert resumable: repeating it with the same rows stores only what is missing.
    pub id: Option<String>,
    pub window: Window,
    /// The number of rows, if it is known, for progress reports.
    pub total: Option<u64>,
}

/// A bulk insert, delete or update. Its errors say how many rows were [stored](Error::stored).
///
/// Dropping it, or a future of it, leaves the batches in flight to be stored or not.
pub struct Writer {
    collection: Collection,
    pipeline: Pipeline,
    plan: Plan,
    /// Whether the input is held back until it is complete, whatever the plan.
    whole: bool,
    resumable: Option<Resumable>,
    /// Whether `plan` is the one that the server has for this id.
    agreed: bool,
    window: Changes,
    /// As the plan measures them.
    window_bytes: u64,
    windows_sent: u64,
    read_at: Option<ReadAt>,
    /// Whether each row replaces the one that has its primary key.
    put: bool,
    /// The rows of the last window that a later one with the same key made needless.
    superseded: u64,
    /// Still set if a call was dropped midway, and with it rows that had been accepted.
    busy: bool,
}

impl Collection {
    /// Starts a bulk insert.
    pub fn inserter(&self, options: InsertOptions) -> Result<Writer> {
        self.loader(options, false)
    }

    /// Starts a bulk insert or, with `put`, a bulk write in which each row replaces the one that
    /// has its primary key. Of the rows that a put is given, the last of each key wins.
    pub fn loader(&self, options: InsertOptions, put: bool) -> Result<Writer> {
        if put {
            self.opened().check_reader()?;
            let schema = &self.opened().schema;
            self.view().check_put(schema, schema)?;
        }
        self.link().check_open()?;
        let window_rows = match options.window {
            Window::Rows(rows) if rows < Window::LEAST_ROWS => {
                return Err(Code::InvalidValue.error("window must be at least 65,536 rows"));
            }
            Window::Rows(rows) => (rows as u64).min(UNBOUNDED - 1),
            Window::Whole => UNBOUNDED,
        };
        let mut writer = Writer::new(self, Phase::Insert, window_rows);
        writer.whole = options.window == Window::Whole;
        writer.put = put;
        writer.pipeline.progress.total = options.total;
        writer.resumable = options.id.map(|id| Resumable::new(self, id, put)).transpose()?;
        Ok(writer)
    }

    /// Starts deleting rows by position.
    pub fn deleter(&self) -> Writer {
        Writer::new(self, Phase::Delete, 16 * limits::BATCH_ROWS as u64)
    }

    /// Starts replacing rows by position.
    pub fn updater(&self) -> Writer {
        Writer::new(self, Phase::Update, 4 * Window::LEAST_ROWS as u64)
    }
}

impl Writer {
    fn new(collection: &Collection, phase: Phase, window_rows: u64) -> Self {
        let opened = collection.opened();
        Self {
            collection: collection.clone(),
            pipeline: Pipeline::new(collection.clone(), phase, None),
            plan: Plan { window_rows, sizing: Sizing::of(&opened) },
            whole: false,
            resumable: None,
            agreed: false,
            window: Changes::new(opened.schema.clone()),
            window_bytes: 0,
            windows_sent: 0,
            read_at: None,
            put: false,
            superseded: 0,
            busy: false,
        }
    }

    /// Adds rows that were encoded with `schema` to an insert.
    pub async fn insert(
        &mut self,
        schema: &Arc<Schema>,
        rows: PlainRows,
        on_progress: OnProgress<'_>,
    ) -> Result<()> {
        self.push(Changes { schema: schema.clone(), rows, positions: Vec::new() }, on_progress)
            .await
    }

    /// Says which snapshot the positions are from, until the next [`flush`](Self::flush). The server
    /// then refuses them if it has been restored to before it.
    pub(in crate::client) fn read_at(&mut self, read_at: ReadAt) {
        self.read_at = Some(read_at);
    }

    /// Adds positions to a delete.
    pub async fn delete(&mut self, positions: Vec<u64>, on_progress: OnProgress<'_>) -> Result<()> {
        let schema = self.window.schema.clone();
        self.push(Changes { schema, rows: PlainRows::new(), positions }, on_progress).await
    }

    /// Adds to an update: row `i`, encoded with `schema`, replaces position `i`.
    pub async fn update(
        &mut self,
        schema: &Arc<Schema>,
        positions: Vec<u64>,
        rows: PlainRows,
        on_progress: OnProgress<'_>,
    ) -> Result<()> {
        self.push(Changes { schema: schema.clone(), rows, positions }, on_progress).await
    }

    /// Sends what a delete or an update holds, and waits for every batch. Gives the positions that
    /// were passed over since the last flush, because they were no longer live, in ascending order.
    /// The writer then takes more changes.
    pub async fn flush(&mut self, on_progress: OnProgress<'_>) -> Result<Vec<u64>> {
        assert!(self.pipeline.progress.phase != Phase::Insert, "an insert's windows must fill");
        if let Err(error) = self.send_rest(on_progress).await {
            return Err(self.abandon(error).await);
        }
        self.busy = false;
        let mut passed = mem::take(&mut self.pipeline.effect.passed);
        sort_positions(&mut passed);
        Ok(passed)
    }

    /// Sends what is left, and gives the number of rows inserted, deleted or replaced. For a resumed
    /// insert that includes the rows of earlier attempts.
    pub async fn finish(&mut self, on_progress: OnProgress<'_>) -> Result<u64> {
        match self.send_rest(on_progress).await.and_then(|()| self.check_keys()) {
            Ok(()) => Ok(self.stored()),
            Err(error) => Err(self.abandon(error).await),
        }
    }

    /// Fails if rows were left out because their primary keys were taken. Such rows hold up no
    /// others, so what a write stores does not depend on its shuffle.
    pub fn check_keys(&self) -> Result<()> {
        let Pipeline { taken, first_taken, progress, .. } = &self.pipeline;
        Err(Code::Conflict.error(match (taken, progress.phase) {
            (0, _) => return Ok(()),
            (_, Phase::Insert) => format!(
                "row {first_taken}: the primary key is taken; every row but the {taken} with such a \
                 key is stored, and a put would replace rows"
            ),
            _ => format!(
                "the new primary key is taken; every row but the {taken} with such a key is updated"
            ),
        }))
    }

    /// Gives up because of `error`: waits for the batches in flight, and adds the count to it.
    pub async fn abandon(&mut self, error: Error) -> Error {
        self.pipeline.fail(error.clone());
        // Any further failure adds nothing to the first.
        let _ = self.pipeline.settle(&|_| ()).await;
        error.with_stored(self.stored())
    }

    /// The rows changed by the batches that have been acknowledged so far.
    pub fn stored(&self) -> u64 {
        self.pipeline.effect.changed
    }

    /// Whether the server has passed over positions without saying which, as one that speaks only
    /// version 1 does. Then what [`Self::flush`] gives is incomplete.
    pub fn lost_track(&self) -> bool {
        self.pipeline.effect.lost_track
    }

    async fn push(&mut self, changes: Changes, on_progress: OnProgress<'_>) -> Result<()> {
        if let Err(error) = self.accept(changes, on_progress).await {
            return Err(self.abandon(error).await);
        }
        self.busy = false;
        Ok(())
    }

    /// Marks the start of a call, unless the write has failed, finished or been cancelled.
    fn enter(&mut self) -> Result<()> {
        self.pipeline.check()?;
        if mem::replace(&mut self.busy, true) {
            return Err(
                Code::Closed.error("the write has finished or was cancelled; start another")
            );
        }
        self.collection.link().check_open()
    }

    async fn accept(&mut self, mut changes: Changes, on_progress: OnProgress<'_>) -> Result<()> {
        self.enter()?;
        let (rows, positions) = (changes.rows.len(), changes.positions.len());
        let fits = match self.pipeline.progress.phase {
            Phase::Insert => positions == 0,
            Phase::Delete => rows == 0,
            _ => rows == positions,
        };
        // A position without its row would turn an update into a delete.
        if !fits {
            return Err(Code::InvalidValue.error("the rows and positions do not fit the write"));
        }
        changes.extend_to(&self.window.schema)?;
        self.window.extend_to(&changes.schema)?;
        if !self.whole {
            return self.fill(&changes, on_progress).await;
        }
        if self.window.rows.is_empty() {
            self.window = changes;
        } else {
            self.window.rows.append(&changes.rows);
        }
        Ok(())
    }

    /// Adds changes to the window, and sends each window that fills.
    async fn fill(&mut self, changes: &Changes, on_progress: OnProgress<'_>) -> Result<()> {
        self.agree_on_plan().await?;
        let size = self.plan.sizing.ruler(&changes.schema);
        for index in 0..changes.len() {
            // A full window waits for one more row, so that it is known not to be the last.
            if self.window.len() as u64 >= self.plan.window_rows
                || self.window_bytes >= self.plan.window_bytes()
            {
                self.send_window(false, on_progress).await?;
            }
            if !changes.rows.is_empty() {
                let row = changes.rows.get(index);
                self.hold(row, size(row));
            }
            self.window.positions.extend(changes.positions.get(index));
        }
        Ok(())
    }

    fn hold(&mut self, row: &[u8], size: u64) {
        self.window_bytes += size;
        let (rows, bytes) = (&mut self.window.rows, self.window_bytes);
        rows.push(row);
        if bytes >= LARGE_BYTES && bytes - size < LARGE_BYTES {
            let when_full = bytes.saturating_mul(self.plan.window_rows) / rows.len() as u64;
            rows.grow_to((when_full.min(WINDOW_BYTES) / 8 * 9) as usize);
        }
    }

    async fn send_rest(&mut self, on_progress: OnProgress<'_>) -> Result<()> {
        self.enter()?;
        self.agree_on_plan().await?;
        if mem::take(&mut self.whole) {
            self.pipeline.progress.total = Some(self.window.len() as u64);
            // An earlier attempt took these rows as a stream.
            if self.plan.window_rows != UNBOUNDED {
                let all = self.take_window();
                self.fill(&all, on_progress).await?;
            }
        }
        self.send_window(true, on_progress).await?;
        self.settle(on_progress).await
    }

    /// Waits for the batches in flight. A row that was superseded counts once its window is stored.
    async fn settle(&mut self, on_progress: OnProgress<'_>) -> Result<()> {
        self.pipeline.settle(on_progress).await?;
        if self.superseded > 0 {
            self.pipeline.effect.changed += self.superseded;
            self.pipeline.progress.done += mem::take(&mut self.superseded);
            on_progress(self.pipeline.progress);
        }
        Ok(())
    }

    async fn agree_on_plan(&mut self) -> Result<()> {
        if let Some(resumable) = self.resumable.as_ref().filter(|_| !self.agreed) {
            self.plan = resumable.agree_on_plan(self.plan).await?;
            self.agreed = true;
        }
        Ok(())
    }

    fn take_window(&mut self) -> Changes {
        self.window_bytes = 0;
        let empty = Changes::new(self.window.schema.clone());
        mem::replace(&mut self.window, empty)
    }

    async fn send_window(&mut self, last: bool, on_progress: OnProgress<'_>) -> Result<()> {
        let large = self.window_bytes >= LARGE_BYTES;
        let (mut changes, window) = (self.take_window(), self.windows_sent);
        self.windows_sent += 1;
        let count = u32::try_from(changes.len())
            .map_err(|_| Code::TooLarge.error("the rows are too many to shuffle; stream them"))?;
        let collection = &self.collection;
        let (mut order, sizing, names) = if let Some(resumable) = &self.resumable {
            let Agreed { order, sizing, names } =
                resumable.agree_on_window(self.plan, (window, last), &changes).await?;
            (order, sizing, Some(names))
        } else if changes.rows.is_empty() {
            // Position order tells the server nothing, and packs best.
            sort_positions(&mut changes.positions);
            ((0..count).collect(), self.plan.sizing, None)
        } else {
            let shuffle = Shuffle::new(changes.len(), collection.random())?;
            (shuffled(collection.link(), shuffle).await, Sizing::of(&collection.opened()), None)
        };
        if self.put {
            keep_last_of_each_key(collection.link(), &changes.schema, &changes.rows, &mut order)
                .await?;
            // Batches can overtake each other, and an earlier window may have the same keys.
            self.settle(on_progress).await?;
            self.superseded = u64::from(count) - order.len() as u64;
        }
        let changes = Arc::new(changes);
        let (mut sent, mut batch) = (0, 0);
        while (sent as usize) < order.len() {
            let order = sizing.first_batch(&changes, &order[sent as usize..]).to_vec();
            let (first_row_id, name) = match &names {
                Some(names) => (row_id_after(names.first_row_id(), sent), Some(names.batch(batch))),
                None => (self.collection.random().bytes()?, None),
            };
            (sent, batch) = (sent + order.len() as u32, batch + 1);
            let (read_at, put) = (self.read_at, self.put);
            let job = Job { changes: changes.clone(), order, first_row_id, name, read_at, put };
            self.pipeline.launch(job, on_progress).await?;
        }
        self.pipeline.window_start += u64::from(count);
        // The next window takes over this one's memory, once no batch in flight needs it.
        if large && !last {
            self.pipeline.settle(on_progress).await?;
            if let Some(Changes { mut rows, .. }) = Arc::into_inner(changes) {
                rows.clear();
                self.window.rows = rows;
            }
        }
        Ok(())
    }
}
