//! Tests that spare a long matrix the long way to a certain error.

use super::{Engine, Model, Request, Settings};
use crate::banded::Banded;
use crate::error::{Error, Result};
use crate::number::Arithmetic;
use crate::rounding::{ROUNDING_LIMIT, check_rounding};
use crate::scalar::Scalar;

/// Up to this size even a hopeless run ends in moments, and with the more exact error.
const QUICK_SIZE: usize = 256;
/// The rows in a sample of a long matrix.
const SAMPLE: usize = 4096;

pub(super) fn refuse_early<T: Scalar>(request: &Request<'_, T>, model: &Model) -> Result<()> {
    let Request { t, band, settings, .. } = *request;
    let n = band.size;
    // Rounding grows with every doubling unless all modes decay, which the trace can rule out.
    let rounding = T::PRECISION * model.survey.norm;
    let mean_eigenvalue = || band.diagonal(band.lower).iter().map(|entry| entry.widen().re / n as f64).sum::<f64>();
    if n > QUICK_SIZE && !model.resets_diagonal && rounding > 4.0 * ROUNDING_LIMIT && t * mean_eigenvalue() >= -1.0 {
        return check_rounding::<T>(rounding);
    }
    let limit = settings.limits.memory;
    if n < 16 * SAMPLE || model.bytes(size_of::<T>()) <= limit as f64 {
        return Ok(());
    }
    // The model cannot see all decay. So give up only if samples from all along need twice their share.
    let share: Settings = settings.clone().memory_limit((limit / n).saturating_mul(2 * SAMPLE));
    let mut engine = Engine::default();
    let mut least = usize::MAX;
    for first in (0..5).map(|quarter| (n - SAMPLE) / 4 * quarter) {
        let sample =
            Banded::from_fn(SAMPLE, band.lower, band.upper, |row, column| band.at(first + row, first + column));
        let (band, survey) = sample.surveyed(t)?;
        match engine.run(&Request { band, survey, settings: &share, ..*request }) {
            Err(Error::MemoryLimit { needed, .. }) => least = least.min(needed),
            _ => return Ok(()),
        }
    }
    settings.limits.check_memory(least.saturating_mul(n.div_ceil(SAMPLE)))
}
