//! The limits on memory and work that a caller can set.

use crate::error::{Error, Result};

/// The default limit on memory in bytes, which is 2.5 GiB. Tuned.
const DEFAULT_MEMORY_BYTES: usize = 5 << 29;
/// The default limit on work in floating-point operations. Tuned.
pub(crate) const DEFAULT_WORK_FLOPS: f64 = 2e12;

/// The most `memory` in bytes, and the most `work` in floating-point operations.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Limits {
    pub memory: usize,
    pub work: f64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: DEFAULT_MEMORY_BYTES, work: DEFAULT_WORK_FLOPS }
    }
}

impl Limits {
    #[inline]
    pub fn check_work(&self, needed: f64) -> Result<()> {
        if needed <= self.work {
            return Ok(());
        }
        let remedy = "apply φ to vectors with `phi_action` instead of forming it, shorten the time, \
                      or raise `work_limit` in `squaring::Settings`";
        Err(Error::WorkLimit { needed, limit: self.work, remedy })
    }

    #[inline]
    pub fn check_memory(&self, needed: usize) -> Result<()> {
        if needed <= self.memory {
            return Ok(());
        }
        let remedy = "apply φ to vectors with `phi_action` instead of forming it, shorten the time, \
                      or raise `memory_limit` in `squaring::Settings`";
        Err(Error::MemoryLimit { needed, limit: self.memory, remedy })
    }
}
