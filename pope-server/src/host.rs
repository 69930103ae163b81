//! The engine's clock, runtime and randomness.

use futures_util::future::BoxFuture;
use pope_core::engine::Host;
use ring::rand::{SecureRandom, SystemRandom};
use std::time::{Duration, SystemTime};

pub struct Tokio;

impl Host for Tokio {
    fn now(&self) -> u64 {
        now()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(duration))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn seed(&self) -> [u8; 32] {
        random()
    }

    fn compute(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        Box::pin(async { drop(tokio::task::spawn_blocking(work).await) })
    }
}

/// Milliseconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

pub fn random() -> [u8; 32] {
    let mut bytes = [0; 32];
    SystemRandom::new().fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

pub fn random_number() -> u64 {
    let bytes = random();
    u64::from_le_bytes(std::array::from_fn(|byte| bytes[byte]))
}
