//! What a query asks for. Both clients build their queries from this, and add only types and idiom.

use super::change::Change;
use super::execution::{Execution, Sink};
use super::{Order, Patch, Selection};
use crate::{Code, Result};

/// A selection with its order, its limit, and whether the caller filters it. Making one sends nothing.
#[derive(Clone)]
pub struct Plan {
    selection: Selection,
    order: Order,
    limit: Option<u64>,
    filtered: bool,
}

/// What is done with the rows of a plan.
pub enum Purpose<'a> {
    /// The caller takes them.
    Rows,
    Count,
    /// The caller takes up to `size`, from the start or after an earlier page's token.
    Page {
        size: u64,
        after: Option<&'a str>,
    },
    Delete,
    /// Each gets this patch, or else one that the caller makes from it.
    Update(Option<Patch<'static>>),
}

impl Plan {
    /// A range ascends, and a scan has no order.
    pub fn new(selection: Selection) -> Self {
        let order = if selection.range.is_some() { Order::Ascending } else { Order::Any };
        Self { selection, order, limit: None, filtered: false }
    }

    pub fn order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// At most so many of the rows that pass the filters. Of several limits, the least holds.
    pub fn limit(self, rows: u64) -> Self {
        Self { limit: Some(self.limit.map_or(rows, |limit| limit.min(rows))), ..self }
    }

    /// Notes that the caller has a filter. Filters are users' code, so they run outside this crate.
    pub fn filtered(self) -> Self {
        Self { filtered: true, ..self }
    }

    /// The Rust client's first released exception: its last limit holds, not its least.
    pub fn without_limit(self) -> Self {
        Self { limit: None, ..self }
    }

    /// The Rust client's second released exception: it pages an unordered range as an ascending one.
    pub fn pageable(self) -> Self {
        if self.is_unordered_range() { self.order(Order::Ascending) } else { self }
    }

    /// Refuses a plan that no purpose can read rows from.
    pub fn check(&self) -> Result<()> {
        self.selection.check_order(self.order)
    }

    pub fn start(&self, purpose: Purpose<'_>) -> Result<Execution> {
        let (selection, mut limit) = (&self.selection, self.limit);
        // Asking for an order can make the server split, so it is done only where the order matters.
        let loosest = if selection.range.is_some() { Order::Any } else { self.order };
        let to_change = if limit.is_some() { self.order } else { loosest };
        let (order, after, sink) = match purpose {
            Purpose::Count if !self.filtered => return Ok(Execution::counting(selection, limit)),
            Purpose::Count => (loosest, None, Sink::Caller),
            Purpose::Rows => (self.order, None, Sink::Caller),
            Purpose::Page { size, after } => {
                self.check_page(size)?;
                // One row more shows whether there is another page.
                limit = Some(size.saturating_add(1));
                (self.order, after, Sink::Page { size, token: None })
            }
            Purpose::Delete => (to_change, None, Sink::Change(Change::delete(selection))),
            Purpose::Update(patch) => {
                (to_change, None, Sink::Change(Change::update(selection, patch)?))
            }
        };
        Ok(Execution::reading(selection, selection.cursor(order, after)?, limit, sink))
    }

    fn check_page(&self, size: u64) -> Result<()> {
        let refusal = if size == 0 {
            "a page needs a size above 0"
        } else if self.limit.is_some() {
            "a query with a limit cannot be paged; the page's size is its limit"
        } else if self.is_unordered_range() {
            "a range is paged in the order \"asc\" or \"desc\""
        } else {
            return Ok(());
        };
        Err(Code::InvalidValue.error(refusal))
    }

    fn is_unordered_range(&self) -> bool {
        self.selection.range.is_some() && self.order == Order::Any
    }
}
