//! One request, as every method sees it.

use crate::kernels::{Band, LANES, Survey};
use crate::orders::Orders;
use crate::squaring::Limits;

#[derive(Clone, Copy, Debug)]
pub(super) struct Problem<'a, T> {
    pub orders: Orders,
    pub t: f64,
    pub band: Band<'a, T>,
    /// Of t·band.
    pub survey: Survey,
    pub tolerance: f64,
    pub is_tolerance_given: bool,
    /// Whether a hump must be looked for.
    pub checks_growth: bool,
    pub limits: Limits,
}

impl<T> Problem<'_, T> {
    /// The lanes in one vector.
    pub fn lanes(&self) -> f64 {
        self.band.size.div_ceil(LANES) as f64
    }
}

/// Cycles, roughly, as measured for `f64` with AVX-512. Only their ratios matter.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cost {
    pub prepare: f64,
    pub per_vector: f64,
}

impl Cost {
    pub fn total(self, vectors: usize) -> f64 {
        self.prepare + vectors as f64 * self.per_vector
    }
}
