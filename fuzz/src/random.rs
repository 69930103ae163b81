//! A stand-in for the system's randomness, so that an input always takes the same path.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::cell::RefCell;

thread_local! {
    static GENERATOR: RefCell<SmallRng> = RefCell::new(SmallRng::seed_from_u64(0));
}

pub fn restart() {
    GENERATOR.set(SmallRng::seed_from_u64(0));
}

/// What `getrandom` calls when built with its custom backend.
#[unsafe(no_mangle)]
unsafe extern "Rust" fn __getrandom_v03_custom(
    out: *mut u8,
    length: usize,
) -> Result<(), getrandom::Error> {
    for at in 0..length {
        let byte = GENERATOR.with_borrow_mut(|generator| generator.random());
        // SAFETY: `getrandom` passes a buffer of `length` writable bytes.
        unsafe { out.add(at).write(byte) };
    }
    Ok(())
}
