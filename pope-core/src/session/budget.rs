//! Bounded amounts of memory that frames and calls borrow.

use futures_util::task::AtomicWaker;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Poll;

pub(super) struct Budget {
    capacity: usize,
    used: AtomicUsize,
    /// Waiters go one at a time, so that small ones cannot starve a large one.
    turn: async_lock::Mutex<()>,
    waiter: AtomicWaker,
}

/// Part of a budget, given back on drop.
pub(super) struct Loan {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn new(capacity: usize) -> Arc<Self> {
        let (used, turn, waiter) = Default::default();
        Arc::new(Self { capacity, used, turn, waiter })
    }

    pub fn used(&self) -> usize {
        self.used.load(SeqCst)
    }

    pub fn try_borrow(self: &Arc<Self>, bytes: usize) -> Option<Loan> {
        let fit = |used: usize| used.checked_add(bytes).filter(|&sum| sum <= self.capacity);
        self.used.fetch_update(SeqCst, SeqCst, fit).ok()?;
        Some(Loan { budget: self.clone(), bytes })
    }

    pub async fn borrow(self: &Arc<Self>, bytes: usize) -> Loan {
        let _turn = self.turn.lock().await;
        poll_fn(|context| {
            self.waiter.register(context.waker());
            self.try_borrow(bytes.min(self.capacity)).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

impl Loan {
    pub fn shrink_to(&mut self, bytes: usize) {
        let freed = self.bytes.saturating_sub(bytes);
        self.bytes -= freed;
        self.budget.used.fetch_sub(freed, SeqCst);
        self.budget.waiter.wake();
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// Room for one frame, in its connection's budget and in the server's.
pub struct Room(pub(super) [Loan; 2]);

impl Room {
    pub(super) fn bytes(&self) -> usize {
        self.0[0].bytes
    }

    pub(super) fn shrink_to(&mut self, bytes: usize) {
        self.0.iter_mut().for_each(|loan| loan.shrink_to(bytes));
    }
}
