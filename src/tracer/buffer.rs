//! Storage for lines and blocks of a column.

use crate::error::Result;
use crate::kernels::{Aligned, LANES};
use std::ops::{Deref, DerefMut};

/// Values that start on a cache line. A SIMD store that straddles two costs several times as much.
#[derive(Clone, Debug, Default)]
pub(super) struct Buffer(Aligned<f64>);

impl Buffer {
    /// At least `len` zeros.
    pub fn zeros(len: usize) -> Result<Self> {
        let mut values = Aligned::default();
        values.resize_expecting(len.div_ceil(LANES), || 0)?;
        Ok(Self(values))
    }
}

impl Deref for Buffer {
    type Target = [f64];

    #[inline(always)]
    fn deref(&self) -> &[f64] {
        self.0.flat()
    }
}

impl DerefMut for Buffer {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f64] {
        self.0.flat_mut()
    }
}
