mod client;
mod process;

pub use client::{Client, batch, create, failure, hello, scan, search, target, write};
pub use process::{Server, command, fails, run};

use std::path::Path;
use std::time::{Duration, Instant};

/// Far more than anything here takes. It only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// The name and contents of each file in a folder.
pub fn files(folder: &Path) -> std::collections::BTreeMap<String, Vec<u8>> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let read =
        |path: &Path| Some((path.file_name()?.to_str()?.to_owned(), std::fs::read(path).ok()?));
    paths.filter_map(|path| read(&path)).collect()
}

pub fn any_file_holds(folder: &Path, needle: &[u8]) -> bool {
    files(folder).values().any(|bytes| bytes.windows(needle.len()).any(|window| window == needle))
}

/// SplitMix64, for seeded choices.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % bound
    }
}
