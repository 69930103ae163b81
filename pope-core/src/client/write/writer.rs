//! Bulk writes. Changes gather in a window, which is shuffled and sent as batches.

use super::job::{Changes, Job, Name, claim, different_rows};
use super::pipeline::Pipeline;
use super::{BATCH_BYTES, row_overhead};
use crate::cipher::{self, Resume};
use crate::client::{Collection, OnProgress, Phase};
use crate::protocol::varint;
use crate::schema::{PlainRows, Schema};
use crate::{Code, Error, Result, limits};
use std::mem;
use std::sync::Arc;
use subtle::ConstantTimeEq;

/// A stream's window closes at this many bytes, even if it has room for more rows.
const WINDOW_BYTES: usize = 256 << 20;

/// From this size, a window takes all its memory at once and passes it on to the next. WebAssembly
/// never gives memory back, so doubling would cost up to three times a window's size.
const LARGE_BYTES: usize = 32 << 20;

/// What a digest is of.
const PLAN: u8 = 1;
const WINDOW: u8 = 2;
const LAST_WINDOW: u8 = 3;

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
    resume: Option<Arc<Resume>>,
    /// Whether `plan` is the one that the server has for this id.
    agreed: bool,
    window: Changes,
    window_bytes: usize,
    windows: u64,
    /// Still set if a call was dropped midway, and with it rows that had been accepted.
    busy: bool,
}

/// Where windows and batches end. Every attempt at a resumable insert must cut at the same rows, so
/// the first stores its plan, and sizes are measured in a way that no rekey changes.
#[derive(Clone, Copy)]
struct Plan {
    window_rows: u64,
    window_bytes: u64,
    batch_bytes: u64,
    row_overhead: u64,
}

impl Collection {
    /// Starts a bulk insert.
    pub fn inserter(&self, options: InsertOptions) -> Result<Writer> {
        self.link().check_open()?;
        let mut writer = match options.window {
            Window::Rows(rows) if rows < Window::LEAST_ROWS => {
                return Err(Code::InvalidValue.error("window must be at least 65,536 rows"));
            }
            Window::Rows(rows) => {
                // The plan's sizes leave out the nulls that end a row, but they take memory too.
                let rows = rows.min(WINDOW_BYTES / self.opened().schema.least_row_bytes().max(1));
                Writer::new(self, Phase::Insert, rows as u64, WINDOW_BYTES as u64)
            }
            Window::Whole => Writer::new(self, Phase::Insert, u64::MAX, u64::MAX),
        };
        writer.whole = options.window == Window::Whole;
        writer.pipeline.progress.total = options.total;
        if let Some(id) = options.id {
            if id.is_empty() {
                return Err(Code::InvalidValue.error("id must not be empty"));
            }
            writer.resume = Some(Arc::new(self.opened().header.resume(&id)));
        }
        Ok(writer)
    }

    /// Starts deleting rows by position.
    pub fn deleter(&self) -> Writer {
        Writer::new(self, Phase::Delete, 16 * limits::BATCH_ROWS as u64, u64::MAX)
    }

    /// Starts replacing rows by position.
    pub fn updater(&self) -> Writer {
        Writer::new(self, Phase::Update, 4 * Window::LEAST_ROWS as u64, WINDOW_BYTES as u64)
    }
}

impl Writer {
    fn new(collection: &Collection, phase: Phase, window_rows: u64, window_bytes: u64) -> Self {
        let opened = collection.opened();
        let row_overhead = row_overhead(&opened) as u64;
        Self {
            collection: collection.clone(),
            pipeline: Pipeline::new(collection.clone(), phase, None),
            plan: Plan { window_rows, window_bytes, batch_bytes: BATCH_BYTES as u64, row_overhead },
            whole: false,
            resume: None,
            agreed: false,
            window: Changes::new(opened.schema.clone()),
            window_bytes: 0,
            windows: 0,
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
        let mut passed = mem::take(&mut self.pipeline.outcome.passed);
        passed.sort_unstable();
        Ok(passed)
    }

    /// Sends what is left, and gives the number of rows inserted, deleted or replaced. For a resumed
    /// insert that includes the rows of earlier attempts.
    pub async fn finish(&mut self, on_progress: OnProgress<'_>) -> Result<u64> {
        match self.send_rest(on_progress).await {
            Ok(()) => Ok(self.stored()),
            Err(error) => Err(self.abandon(error).await),
        }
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
        self.pipeline.outcome.changed
    }

    /// Whether the server has passed over positions without saying which, as one that speaks only
    /// version 1 does. Then what [`Self::flush`] gives is incomplete.
    pub fn lost_track(&self) -> bool {
        self.pipeline.outcome.lost_track
    }

    async fn push(&mut self, changes: Changes, on_progress: OnProgress<'_>) -> Result<()> {
        if let Err(error) = self.accept(changes, on_progress).await {
            return Err(self.abandon(error).await);
        }
        self.busy = false;
        Ok(())
    }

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

    async fn fill(&mut self, changes: &Changes, on_progress: OnProgress<'_>) -> Result<()> {
        self.agree().await?;
        for index in 0..changes.len() {
            // A full window waits for one more row, so that it is known not to be the last.
            if self.window.len() as u64 >= self.plan.window_rows
                || self.window_bytes as u64 >= self.plan.window_bytes
            {
                self.send_window(false, on_progress).await?;
            }
            if !changes.rows.is_empty() {
                self.hold(changes.rows.get(index));
            }
            self.window.positions.extend(changes.positions.get(index));
        }
        Ok(())
    }

    fn hold(&mut self, row: &[u8]) {
        self.window_bytes += cipher::stable_len(row);
        let rows = &mut self.window.rows;
        rows.push(row);
        let bytes = rows.as_bytes().len();
        if bytes >= LARGE_BYTES && bytes - row.len() < LARGE_BYTES {
            let by_rows = self.plan.window_rows as f64 / rows.len() as f64;
            let by_bytes = WINDOW_BYTES as f64 / self.window_bytes as f64;
            let expected = (bytes as f64 * by_rows.min(by_bytes)) as usize;
            rows.grow_to(expected.min(2 * WINDOW_BYTES) / 8 * 9);
        }
    }

    async fn send_rest(&mut self, on_progress: OnProgress<'_>) -> Result<()> {
        self.enter()?;
        self.agree().await?;
        if mem::take(&mut self.whole) {
            self.pipeline.progress.total = Some(self.window.len() as u64);
            if self.plan.window_rows != u64::MAX {
                let all = self.take_window();
                self.fill(&all, on_progress).await?;
            }
        }
        self.send_window(true, on_progress).await?;
        self.pipeline.settle(on_progress).await
    }

    /// Stores the plan of a resumable insert, or takes on that of an earlier attempt.
    async fn agree(&mut self) -> Result<()> {
        if let Some(resume) = self.resume.as_ref().filter(|_| !self.agreed) {
            let id = resume.write_id(u64::MAX, 0);
            let stored = claim(&self.collection, id, self.plan.encode(resume).into()).await?;
            self.plan =
                Plan::decode(&stored, resume).ok_or_else(|| self.collection.link().unexpected())?;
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
        let mut changes = self.take_window();
        let window = self.windows;
        self.windows += 1;
        let count = u32::try_from(changes.len())
            .map_err(|_| Code::TooLarge.error("the rows are too many to shuffle; stream them"))?;
        let order = match &self.resume {
            // Position order tells the server nothing, and packs best.
            None if changes.rows.is_empty() => {
                changes.positions.sort_unstable();
                (0..count).collect()
            }
            resume => {
                let mut shuffle = match resume {
                    Some(resume) => resume.shuffle(window, changes.len()),
                    None => cipher::Shuffle::new(changes.len(), self.collection.random())?,
                };
                while shuffle.advance() {
                    self.collection.link().pause().await;
                }
                shuffle.finish()
            }
        };
        let changes = Arc::new(changes);
        let mut named = match self.resume.clone() {
            Some(resume) => self.name_batches(resume, window, last, &changes, &order).await?,
            None => Vec::new(),
        }
        .into_iter();
        let mut rest = &order[..];
        while !rest.is_empty() {
            let (count, name) = match named.next() {
                Some((count, name)) => (count, Some(name)),
                None => (self.plan.batch(&changes, rest).len(), None),
            };
            let job = Job { changes: changes.clone(), order: rest[..count].to_vec(), name };
            rest = &rest[count..];
            self.pipeline.launch(job, on_progress).await?;
        }
        if !last && changes.rows.as_bytes().len() >= LARGE_BYTES {
            self.pipeline.settle(on_progress).await?;
            if let Some(Changes { mut rows, .. }) = Arc::into_inner(changes) {
                rows.clear();
                self.window.rows = rows;
            }
        }
        Ok(())
    }

    /// Digests a resumable window's batches, and checks them all against any earlier attempt before
    /// one is sent, so that different rows leave nothing behind. Gives each one's size and name.
    async fn name_batches(
        &mut self,
        resume: Arc<Resume>,
        window: u64,
        last: bool,
        changes: &Changes,
        mut rest: &[u32],
    ) -> Result<Vec<(usize, Name)>> {
        let (mut names, mut summary) = (Vec::new(), Vec::new());
        while !rest.is_empty() {
            let (batch, order) = (names.len() as u32, self.plan.batch(changes, rest));
            rest = &rest[order.len()..];
            let digest = resume.digest(&changes.rows, order);
            summary.extend_from_slice(&digest);
            names.push((
                order.len(),
                Name { resume: resume.clone(), window, batch, part: 1, digest },
            ));
            self.collection.link().pause().await;
        }
        let memo = digest(&resume, &summary, if last { LAST_WINDOW } else { WINDOW });
        let stored = claim(&self.collection, resume.write_id(window, 0), memo.to_vec().into());
        if stored.await? == memo[..] { Ok(names) } else { Err(different_rows()) }
    }
}

impl Plan {
    /// The first batch of what is left of a window's order. It has at least one change.
    fn batch<'a>(self, changes: &Changes, order: &'a [u32]) -> &'a [u32] {
        let order = &order[..order.len().min(limits::BATCH_ROWS)];
        if changes.rows.is_empty() {
            return order;
        }
        let (mut count, mut bytes) = (0, 0);
        for group in order.chunks(256) {
            for row in changes.rows.fetch(group) {
                count += 1;
                bytes += cipher::stable_len(row) as u64 + self.row_overhead;
                if bytes >= self.batch_bytes {
                    return &order[..count];
                }
            }
        }
        order
    }

    /// The plan is signed, since a server that could shrink the window would learn the input's order.
    fn encode(self, resume: &Resume) -> Vec<u8> {
        let mut memo = Vec::new();
        for number in [self.window_rows, self.window_bytes, self.batch_bytes, self.row_overhead] {
            varint::put(&mut memo, number);
        }
        let tag = digest(resume, &memo, PLAN);
        memo.extend_from_slice(&tag);
        memo
    }

    fn decode(memo: &[u8], resume: &Resume) -> Option<Self> {
        let mut rest = memo;
        let mut next = || varint::take(&mut rest);
        let plan = Self {
            window_rows: next()?,
            window_bytes: next()?,
            batch_bytes: next()?,
            row_overhead: next()?,
        };
        bool::from(plan.encode(resume).ct_eq(memo)).then_some(plan)
    }
}

/// The keyed digest of something that is not a batch. `kind` is not 0, which a digest would trim.
fn digest(resume: &Resume, bytes: &[u8], kind: u8) -> [u8; 32] {
    let mut rows = PlainRows::new();
    rows.push(&[bytes, &[kind]].concat());
    resume.digest(&rows, &[0])
}
