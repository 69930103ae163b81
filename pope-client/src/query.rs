//! Queries: reading, counting, deleting and updating the rows that they select.

use crate::{Cells, Code, Collection, Error, Order, Result, Row, Value};
use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use pope_core::client::query::{Cursor, Found, Selection};
use pope_core::schema::PlainRows;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

type Filter = Arc<dyn Fn(&Row) -> bool + Send + Sync>;

/// A selection of rows. Nothing is sent until a method runs it, and each run reads one snapshot.
#[derive(Clone)]
#[must_use = "a query does nothing until it is run"]
pub struct Query {
    collection: Collection,
    selection: Result<Selection>,
    indexed: bool,
    order: Order,
    limit: Option<u64>,
    filters: Vec<Filter>,
}

/// Some rows of a query, and the way to the rest.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Page {
    /// At most the size that was asked for.
    pub rows: Vec<Row>,
    /// An opaque, encrypted `after` for the next page. The last page has none.
    pub next: Option<String>,
}

impl Query {
    pub(crate) fn new(
        collection: &Collection,
        selection: Result<Selection>,
        indexed: bool,
    ) -> Self {
        let order = if indexed { Order::Ascending } else { Order::Any };
        let collection = collection.clone();
        Self { collection, selection, indexed, order, limit: None, filters: Vec::new() }
    }

    /// Sets the order. [`Order::Any`] is the cheapest, and the only one that a scan has.
    pub fn order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// Keeps only the first `rows` that pass the filters.
    pub fn limit(self, rows: u64) -> Self {
        Self { limit: Some(rows), ..self }
    }

    /// Keeps only the rows that `keep` accepts. It runs in the client, before the limit.
    pub fn filter(mut self, keep: impl Fn(&Row) -> bool + Send + Sync + 'static) -> Self {
        self.filters.push(Arc::new(keep));
        self
    }

    /// The rows, in bounded memory. Dropping the stream frees the server's state.
    pub fn stream(&self) -> Rows {
        let batches = stream::try_unfold(self.run(self.order, None), |run| async {
            let mut run = run?;
            let batch = run.next().await?;
            Ok::<_, Error>(batch.map(|batch| (stream::iter(batch.into_rows()), Ok(run))))
        });
        Rows(Box::pin(batches.try_flatten().fuse()))
    }

    /// All the rows.
    pub async fn to_vec(&self) -> Result<Vec<Row>> {
        self.stream().try_collect().await
    }

    /// The first row.
    pub async fn first(&self) -> Result<Option<Row>> {
        self.clone().limit(self.limit.map_or(1, |limit| limit.min(1))).stream().try_next().await
    }

    /// The number of rows. Without a filter, it fetches only those at the range's ends.
    pub async fn count(&self) -> Result<u64> {
        if self.filters.is_empty() {
            let count = self.selection.clone()?.count(self.collection.progress()).await?;
            return Ok(self.limit.map_or(count, |limit| limit.min(count)));
        }
        let (mut run, mut count) = (self.run(self.loosest_order(), None)?, 0);
        while let Some(batch) = run.next().await? {
            count += batch.picked.len() as u64;
        }
        Ok(count)
    }

    /// Up to `size` rows, from the start or after an earlier page's [`next`](Page::next). Each row
    /// comes once, across ties and while others insert.
    pub async fn page(&self, size: usize, after: Option<&str>) -> Result<Page> {
        if size == 0 || self.limit.is_some() {
            return Err(Code::InvalidValue.error("a page needs a size above 0, and no limit"));
        }
        let any = self.indexed && matches!(self.order, Order::Any);
        let mut run = self.run(if any { Order::Ascending } else { self.order }, after)?;
        // One more row shows whether this page is the last.
        run.left = Some((size as u64).saturating_add(1));
        let (mut rows, mut next) = (Vec::new(), None);
        while let Some(Matches { found, picked }) = run.next().await? {
            for index in picked {
                if rows.len() == size {
                    return Ok(Page { rows, next });
                }
                rows.push(Row::decode(&found.schema, found.rows.get(index))?);
                if rows.len() == size {
                    next = Some(run.cursor.token(&found, index)?);
                }
            }
        }
        Ok(Page { rows, next: None })
    }

    /// Deletes the rows, and gives the number that were still there to delete.
    pub async fn delete(&self) -> Result<u64> {
        let (mut run, progress) = (self.run_to_change()?, self.collection.progress());
        let mut deleter = self.collection.core.deleter();
        loop {
            match run.next().await {
                Ok(Some(batch)) => deleter.delete(batch.positions(), progress).await?,
                Ok(None) => return deleter.finish(progress).await,
                Err(error) => return Err(deleter.abandon(error).await),
            }
        }
    }

    /// Gives every row the values of `patch`, and gives the number of rows changed.
    ///
    /// Each row is replaced atomically. One that another client changes first is left alone.
    pub async fn update<'a>(&self, patch: impl Cells<'a>) -> Result<u64> {
        let patch: Vec<(String, Value<'static>)> = patch
            .into_iter()
            .map(|(name, value)| (name.as_ref().into(), value.into_owned()))
            .collect();
        self.check_patch(&patch)?;
        self.update_with(move |_| patch.clone()).await
    }

    /// [`update`](Self::update), with a patch that is made from each row.
    pub async fn update_with<'a, P: Cells<'a>>(
        &self,
        mut patch: impl FnMut(&Row) -> P,
    ) -> Result<u64> {
        let (mut run, progress) = (self.run_to_change()?, self.collection.progress());
        let mut updater = self.collection.core.updater();
        loop {
            let patched = run.next().await.and_then(|batch| {
                batch.map(|batch| Ok((batch.patched(&mut patch)?, batch))).transpose()
            });
            match patched {
                Ok(Some((rows, batch))) => {
                    updater.update(&batch.found.schema, batch.positions(), rows, progress).await?;
                }
                Ok(None) => return updater.finish(progress).await,
                Err(error) => return Err(updater.abandon(error).await),
            }
        }
    }

    /// Refuses a patch that fits no row, before a query has revealed anything.
    fn check_patch(&self, patch: &[(String, Value<'static>)]) -> Result<()> {
        let mut fields = self.collection.fields();
        for field in &mut fields {
            field.nullable |= patch.iter().all(|(name, _)| *name != field.name);
        }
        let values = patch.iter().map(|(name, value)| (name, value.as_ref()));
        pope_core::schema::Schema::new(fields)?.encode_named(values, &mut PlainRows::new())
    }

    /// Order matters to a change only through a limit, and sorting can make the server split.
    fn run_to_change(&self) -> Result<Run> {
        self.run(if self.limit.is_some() { self.order } else { self.loosest_order() }, None)
    }

    /// A scan keeps the order that it was given, so that the cursor refuses a wrong one.
    fn loosest_order(&self) -> Order {
        if self.indexed { Order::Any } else { self.order }
    }

    fn run(&self, order: Order, after: Option<&str>) -> Result<Run> {
        Ok(Run {
            cursor: self.selection.clone()?.cursor(order, after)?,
            collection: self.collection.clone(),
            filters: self.filters.clone(),
            left: self.limit,
        })
    }
}

/// A cursor behind the query's filters and limit.
struct Run {
    collection: Collection,
    cursor: Cursor,
    filters: Vec<Filter>,
    left: Option<u64>,
}

/// The rows of a batch that the query keeps.
struct Matches {
    found: Found,
    picked: Vec<usize>,
}

impl Run {
    async fn next(&mut self) -> Result<Option<Matches>> {
        if self.left == Some(0) {
            return self.collection.core.link().check_open().map(|()| None);
        }
        let Some(found) = self.cursor.next(self.left, self.collection.progress()).await? else {
            return Ok(None);
        };
        let mut picked = Vec::new();
        for (index, row) in found.rows.iter().enumerate() {
            if self.left == Some(0) {
                break;
            }
            if !self.filters.is_empty() {
                let row = Row::decode(&found.schema, row)?;
                if !self.filters.iter().all(|keep| keep(&row)) {
                    continue;
                }
            }
            picked.push(index);
            self.left = self.left.map(|left| left - 1);
        }
        Ok(Some(Matches { found, picked }))
    }
}

impl Matches {
    fn into_rows(self) -> impl Iterator<Item = Result<Row>> {
        let Self { found, picked } = self;
        picked.into_iter().map(move |index| Row::decode(&found.schema, found.rows.get(index)))
    }

    fn positions(&self) -> Vec<u64> {
        self.picked.iter().map(|&index| self.found.positions[index]).collect()
    }

    fn patched<'a, P: Cells<'a>>(&self, mut patch: impl FnMut(&Row) -> P) -> Result<PlainRows> {
        let mut rows = PlainRows::new();
        for &index in &self.picked {
            let row = Row::decode(&self.found.schema, self.found.rows.get(index))?;
            row.patched(patch(&row), &mut rows)?;
        }
        Ok(rows)
    }
}

/// The rows of a query, as a [`Stream`].
#[must_use = "a stream does nothing until it is polled"]
pub struct Rows(BoxStream<'static, Result<Row>>);

impl Rows {
    /// The next row, or `None` after the last.
    pub async fn try_next(&mut self) -> Result<Option<Row>> {
        self.0.try_next().await
    }
}

impl Stream for Rows {
    type Item = Result<Row>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.as_mut().poll_next(context)
    }
}
