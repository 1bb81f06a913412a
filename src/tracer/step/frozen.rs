//! Operators that are kept from step to step. The difference from the true one joins the explicit terms.

use super::column::Step;
use super::lines::Lanes;
use super::operator::Band;
use super::propagator::Chunk;
use crate::error::Result;
use crate::simd::Buffer;
use crate::tracer::{Corrector, Fields};

/// The explicit part is stable up to a norm of about 1.
const LARGEST_DRIFT: f64 = 0.5;

/// The shared operators of one chunk.
#[derive(Clone, Debug, Default)]
pub struct Frozen {
    bands: Buffer,
    /// The steps that each has served, this one included.
    ages: Vec<usize>,
    is_unchanged: bool,
}

impl Frozen {
    /// Whether all are those of the step before.
    pub fn is_unchanged(&self) -> bool {
        self.is_unchanged
    }

    /// Replaces the true `bands` by the frozen ones, and adds the difference to the `vectors`. The first stage, which has no
    /// `predicted`, first renews those that are due. Returns how many are from an earlier step.
    pub fn substitute(
        &mut self,
        step: &Step<'_>,
        chunk: &Chunk,
        old: &Fields<'_>,
        predicted: Option<&Fields<'_>>,
        bands: &mut Lanes,
        vectors: &mut Lanes,
    ) -> Result<usize> {
        let len = bands.len() / chunk.columns.len();
        self.bands.resize(bands.len())?;
        self.ages.resize(chunk.columns.len(), 0);
        self.is_unchanged = true;
        let mut count = 0;
        for (slot, column) in step.wet_columns(chunk.columns.clone()) {
            let (own, size) = (slot * len..(slot + 1) * len, column.wet.end);
            let is_due = predicted.is_none() && !(1..step.settings.frozen_steps).contains(&self.ages[slot]);
            let is_renewed = is_due
                || predicted.is_none()
                    && Band::of(step, bands, slot).distance(Band::of(step, &self.bands, slot), size) > LARGEST_DRIFT;
            if is_renewed {
                self.bands[own.clone()].copy_from_slice(&bands[own.clone()]);
                self.ages[slot] = 0;
                self.is_unchanged = false;
            }
            self.ages[slot] += usize::from(predicted.is_none());
            if self.ages[slot] == 1 {
                continue;
            }
            count += 1;
            for (entry, frozen) in
                bands[own.clone()].as_flattened_mut().iter_mut().zip(self.bands[own.clone()].as_flattened())
            {
                *entry -= frozen;
            }
            let weight = if step.settings.corrector == Corrector::Phi2 { 1.0 } else { 0.5 };
            let terms = [(old, if predicted.is_some() { -weight } else { 1.0 })]
                .into_iter()
                .chain(predicted.map(|fields| (fields, weight)));
            for (fields, weight) in terms {
                for line in (0..step.shape.tracers)
                    .filter(|&tracer| step.flow.terms_of(tracer).is_none())
                    .map(|tracer| column.line(tracer))
                {
                    let vector = &mut vectors[slot * step.shape.block..][line.clone()].as_flattened_mut()[..size];
                    Band::of(step, bands, slot).add_product(
                        weight,
                        fields.tracer_lanes(column.index)[line].as_flattened(),
                        vector,
                    );
                }
            }
            bands[own.clone()].copy_from_slice(&self.bands[own]);
        }
        Ok(count)
    }
}
