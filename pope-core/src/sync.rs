//! Locking.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex. Nothing panics while it holds one, so a poisoned mutex is still sound.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
