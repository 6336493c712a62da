//! What unit tests share: seeded chance, and policies that need no disk.

#![cfg_attr(fuzzing, allow(dead_code, reason = "the fuzz targets use only the files"))]

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use crate::engine::Snapshot;
use crate::policy::{CONFIG_FILE, Files, Report};

/// A seeded random number generator (SplitMix64), so that a failing seed fails again on any machine.
pub(crate) struct Rng(pub u64);

impl Rng {
    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }

    pub(crate) fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    pub(crate) fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())].clone()
    }

    /// One of the items, or one time in four nothing.
    pub(crate) fn perhaps<T: Clone>(&mut self, items: &[T]) -> Option<T> {
        (!self.one_in(4)).then(|| self.pick(items))
    }

    pub(crate) fn several<T>(
        &mut self,
        count: std::ops::RangeInclusive<usize>,
        mut make: impl FnMut(&mut Self) -> T,
    ) -> Vec<T> {
        (0..count.start() + self.below(count.end() - count.start() + 1)).map(|_| make(self)).collect()
    }

    pub(crate) fn shuffle<T>(&mut self, items: &mut [T]) {
        (1..items.len()).for_each(|last| items.swap(last, self.below(last + 1)));
    }
}

#[derive(Default)]
pub(crate) struct MemoryFiles(pub BTreeMap<PathBuf, Vec<u8>>);

impl Files for MemoryFiles {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        self.0.get(path).cloned().ok_or(io::ErrorKind::NotFound.into())
    }
}

/// Loads the content of an `iamgate.yaml` that refers to no other file.
pub(crate) fn load_config(content: impl Into<Vec<u8>>) -> Result<Snapshot, Report> {
    crate::load::load(Path::new(CONFIG_FILE), &mut MemoryFiles([(CONFIG_FILE.into(), content.into())].into()))
}
