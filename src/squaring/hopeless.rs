//! Tests that spare a long matrix the long way to a certain error.

use super::{Engine, Model, ROUNDING_LIMIT, Settings, check_rounding};
use crate::banded::Banded;
use crate::error::{Error, Result};
use crate::kernels::Band;
use crate::number::Arithmetic;
use crate::orders::Orders;
use crate::scalar::Scalar;

/// Up to this size even a hopeless run ends in moments, and with the more exact error.
const QUICK_SIZE: usize = 256;
/// The rows in a sample of a long matrix.
const SAMPLE: usize = 4096;

pub(super) fn refuse_early<T: Scalar>(
    orders: Orders,
    t: f64,
    band: Band<'_, T>,
    model: &Model,
    settings: &Settings,
) -> Result<()> {
    let (n, rounding, limit) = (band.size, T::PRECISION * model.survey.norm, settings.limits.memory);
    // Rounding grows with every doubling unless all modes decay, which the trace can rule out.
    let mean_eigenvalue = || band.diagonal(band.lower).iter().map(|entry| entry.widen().re / n as f64).sum::<f64>();
    if n > QUICK_SIZE && rounding > 4.0 * ROUNDING_LIMIT && t * mean_eigenvalue() >= -1.0 {
        return check_rounding(rounding);
    }
    if n < 16 * SAMPLE || model.bytes(size_of::<T>()) <= limit as f64 {
        return Ok(());
    }
    // The model cannot see all decay. So give up only if samples from all along need twice their share.
    let share = settings.clone().memory_limit((limit / n).saturating_mul(2 * SAMPLE));
    let (mut engine, mut least) = (Engine::default(), usize::MAX);
    for first in (0..5).map(|quarter| (n - SAMPLE) / 4 * quarter) {
        let sample =
            Banded::from_fn(SAMPLE, band.lower, band.upper, |row, column| band.at(first + row, first + column));
        match sample.surveyed(t).and_then(|(band, survey)| engine.run(orders, t, band, survey, &share)) {
            Err(Error::MemoryLimit { needed, .. }) => least = least.min(needed),
            _ => return Ok(()),
        }
    }
    Err(Error::MemoryLimit { needed: least.saturating_mul(n.div_ceil(SAMPLE)), limit })
}
