//! Operators that are kept from step to step. The difference from the true one, its drift, joins the explicit terms.

use super::column::Column;
use super::lines::{Lanes, add_scaled};
use super::operator::Band;
use super::propagator::Task;
use crate::error::Result;
use crate::simd::{Buffer, LANES};

/// The explicit part is stable up to a norm of about 1. Tuned.
const LARGEST_DRIFT: f64 = 0.5;
/// Rounding alone moves the operator of a steady flow by less than this. Tuned.
const NEGLIGIBLE_DRIFT: f64 = 1e-13;

/// The shared operators of one chunk.
#[derive(Clone, Debug, Default)]
pub struct Frozen {
    bands: Buffer,
    /// The steps that each has served, this one included.
    ages: Vec<usize>,
    /// The line that the drift multiplies.
    factor: Buffer,
}

impl Frozen {
    /// Replaces the true `bands` by the frozen ones, and adds the drift to the `vectors`. The first stage renews those that are
    /// due. Returns how many are from an earlier step.
    pub fn substitute(&mut self, task: Task<'_>, bands: &mut Lanes, vectors: &mut Lanes) -> Result<usize> {
        let step = task.chunk.step;
        let len = bands.len() / task.chunk.columns.len();
        self.bands.resize(bands.len())?;
        self.ages.resize(task.chunk.columns.len(), 0);
        for (slot, column) in task.chunk.columns().enumerate() {
            let own = slot * len..(slot + 1) * len;
            let drift = Band::of(step, bands, slot).distance(Band::of(step, &self.bands, slot), column.wet.end);
            if task.is_predictor {
                let is_due = !(1..step.settings.frozen_steps).contains(&self.ages[slot]) || drift > LARGEST_DRIFT;
                self.ages[slot] = if is_due { 1 } else { self.ages[slot] + 1 };
            }
            if self.ages[slot] == 1 {
                self.bands[own.clone()].copy_from_slice(&bands[own]);
                continue;
            }
            if drift > NEGLIGIBLE_DRIFT.min(step.settings.tolerance) {
                add_scaled(&mut bands[own.clone()], -1.0, &self.bands[own.clone()]);
                self.add_drift(task, slot, &column, Band::of(step, bands, slot), vectors)?;
            }
            bands[own.clone()].copy_from_slice(&self.bands[own]);
        }
        Ok(self.ages.iter().filter(|&&age| age > 1).count())
    }

    /// Adds `drift` times T to the first stage's `vectors`, or times T* − T to the second's.
    fn add_drift(
        &mut self,
        task: Task<'_>,
        slot: usize,
        column: &Column<'_>,
        drift: Band<'_>,
        vectors: &mut Lanes,
    ) -> Result<()> {
        let step = column.step;
        let weight = if task.is_predictor { 1.0 } else { step.settings.corrector.weight() };
        self.factor.resize(column.lanes)?;
        for tracer in (0..step.shape.tracers).filter(|&tracer| step.flow.terms_of(tracer).is_none()) {
            let first = slot * step.shape.block + column.line(tracer).start;
            self.factor.fill([0.0; LANES]);
            add_scaled(&mut self.factor, weight, &task.starts[first..]);
            if !task.is_predictor {
                add_scaled(&mut self.factor, -weight, &task.old.tracer_lanes(column.index)[column.line(tracer)]);
            }
            drift.add_product(self.factor.as_flattened(), &mut vectors[first..].as_flattened_mut()[..column.wet.end]);
        }
        Ok(())
    }
}
