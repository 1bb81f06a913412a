//! The two stages, on a chunk of columns.
//!
//! With R the explicit terms, h′ = h + Δt·ḣ and A = Δt·L_z/h′:
//!
//! ```text
//! T* = T  + φ₁(A)·(A·T + Δt·(R(T) − ḣT)/h′)
//! T′ = T* + ½φ₁(A)·Δt·(R(T*) − R(T))/h′
//! ```
//!
//! The paper has no moving thickness. Of the ways to add it, this one both conserves content and keeps constants.

use super::column::{Chunk, Column};
use super::continuity::Continuity;
use super::explicit::{self, State};
use super::lines::{FINITE, Lanes, add_scaled, write, write_block};
use super::operator::Motion;
use super::partition::Partition;
use super::propagator::{Propagator, Task};
use super::shape::Shape;
use crate::error::Result;
use crate::simd::{Buffer, Isa, vectorized};
use crate::tracer::limiter::{self, Limiter, States};
use crate::tracer::{Fields, Report};

/// A layer that grows by more than this share of itself in a step is filled before the first stage. Tuned.
const ORDINARY_GROWTH: f64 = 0.5;

#[derive(Clone, Debug)]
pub struct Stages {
    continuity: Continuity,
    pub propagator: Propagator,
    pub limiter: Option<Limiter>,
    /// A block for each column of a chunk: the tracers at the start of a stage, and then at its end.
    values: Buffer,
    /// Likewise, the vectors that φ multiplies, and then their images.
    vectors: Buffer,
    /// For each of those vectors, the content per area that its image must have.
    contents: Vec<f64>,
    /// The sources and R(T) of one column.
    rates: Buffer,
    first_inflow: Buffer,
}

impl Stages {
    pub fn new(shape: Shape, chunk_len: usize, limiter: Option<Limiter>) -> Result<Self> {
        Ok(Self {
            continuity: Continuity::new(shape.line)?,
            propagator: Propagator::new(shape.line)?,
            limiter,
            values: Buffer::zeros(chunk_len * shape.block)?,
            vectors: Buffer::zeros(chunk_len * shape.block)?,
            contents: vec![0.0; chunk_len * shape.tracers],
            rates: Buffer::zeros(shape.block)?,
            first_inflow: Buffer::zeros(shape.block)?,
        })
    }

    /// Sets the partition's output to T* and h′, and to the limiter's T̃ if there is room for it.
    #[inline]
    pub fn predict(&mut self, chunk: Chunk<'_>, old: &Fields<'_>, part: &mut Partition<'_>) -> Result<Report> {
        let Shape { tracers, line, block } = chunk.step.shape;
        let mut report = Report::default();
        for (slot, column) in chunk.columns().enumerate() {
            let record = part.record(column.index);
            let (next, carried) = record.output[block..].split_at_mut(line);
            report.include(self.continuity.solve(&column, old, record.w, next)?);

            let state = State::of(&column, old, 0.0);
            let inflow = &mut self.vectors[slot * block..][..block];
            match &mut self.limiter {
                Some(limiter) => limiter.fluxes.start(&column, old, inflow)?,
                None => explicit::set_horizontal(&column, old, inflow)?,
            }
            record.added.fill(0.0);
            explicit::add_forcing(&column, state, record.w, &mut self.rates, inflow, record.added)?;
            if self.limiter.is_none() {
                record.first_inflow.copy_from_slice(inflow);
            } else if !carried.is_empty() {
                limiter::add_first_half(&column, state, &self.rates, carried);
            }

            let values = &mut self.values[slot * block..][..block];
            let contents = &mut self.contents[slot * tracers..][..tracers];
            values.copy_from_slice(state.tracers);
            to_predictor(&column, &self.continuity, values, inflow, contents);
            let motion = Motion { thickness: state.thickness, next, w: record.w };
            fill_inflating_layers(&column, motion, state.tracers, values, inflow, contents);
        }

        let motion = |column: usize| Motion {
            thickness: old.thickness_lanes(column),
            next: &part.output_of(column)[block..][..line],
            w: part.w_of(column),
        };
        let task = Task { chunk, old, starts: &self.values, motion: &motion, is_predictor: true };
        report.include(self.propagator.run(task, &mut self.vectors)?);

        for (slot, column) in chunk.columns().enumerate() {
            let record = part.record(column.index);
            let (predicted, next) = record.output.split_at_mut(block);
            predicted.copy_from_slice(self.add_images(slot, &column, next, record.added)?);
        }
        Ok(report)
    }

    /// Sets the caller's arrays to T′ and h′.
    #[inline]
    pub fn correct(
        &mut self,
        chunk: Chunk<'_>,
        states: &States<'_>,
        shares: &Lanes,
        part: &mut Partition<'_>,
    ) -> Result<()> {
        let Shape { tracers, block, .. } = chunk.step.shape;
        for (slot, column) in chunk.columns().enumerate() {
            let record = part.record(column.index);
            let inflow = &mut self.vectors[slot * block..][..block];
            let mut first_inflow = &*record.first_inflow;
            if let Some(limiter) = &mut self.limiter {
                // What the limiter refuses passes through φ like any inflow, so that stiff vertical terms damp it.
                limiter.admit_sideways(slot, &column, states, shares, record.w, inflow, record.added)?;
                // That gave the sum of both stages. The stored fluxes take the room of R(T), so it is evaluated again.
                let state = State::of(&column, &states.old, 0.0);
                explicit::set_horizontal(&column, &states.old, &mut self.first_inflow)?;
                add_scaled(inflow, -1.0, &self.first_inflow);
                explicit::add_forcing(
                    &column,
                    state,
                    record.w,
                    &mut self.rates,
                    &mut self.first_inflow,
                    &mut self.contents[slot * tracers..][..tracers],
                )?;
                first_inflow = &self.first_inflow;
            } else {
                explicit::set_horizontal(&column, &states.predicted, inflow)?;
            }
            let state = State::of(&column, &states.predicted, chunk.step.flow.dt);
            explicit::add_forcing(&column, state, record.w, &mut self.rates, inflow, record.added)?;
            self.values[slot * block..][..block].copy_from_slice(state.tracers);
            to_corrector(
                &column,
                state.thickness,
                first_inflow,
                inflow,
                &mut self.contents[slot * tracers..][..tracers],
            );
        }

        let motion = |column: usize| states.motion(column, part.w_of(column));
        let task = Task { chunk, old: &states.old, starts: &self.values, motion: &motion, is_predictor: false };
        self.propagator.run(task, &mut self.vectors)?;

        for (slot, column) in chunk.columns().enumerate() {
            self.add_images(
                slot,
                &column,
                states.predicted.thickness_lanes(column.index),
                part.record(column.index).added,
            )?;
        }
        if let Some(limiter) = &mut self.limiter {
            limiter.admit_vertically(chunk, states, &mut self.values, part)?;
        }
        for (column, values) in chunk.columns().zip(self.values.chunks_exact(block)) {
            let record = part.record(column.index);
            write_block(values, record.tracers, &column.wet);
            write(states.predicted.thickness_lanes(column.index), record.thickness, column.wet.clone());
        }
        Ok(())
    }

    /// Adds a column's images to its values, and returns those. `next` is h′.
    ///
    /// The exact φ conserves content and ours does so to its tolerance, so what an image lacks is spread evenly over the column.
    /// For a tracer whose own terms exchange with the outside, it counts as `added` instead.
    fn add_images(&mut self, slot: usize, column: &Column<'_>, next: &Lanes, added: &mut [f64]) -> Result<&Lanes> {
        let cells = column.cells();
        let next = &next[..cells.lanes];
        let values = &mut self.values[slot * cells.block..][..cells.block];
        let images = &self.vectors[slot * cells.block..];
        let contents = &self.contents[slot * added.len()..];
        let sums = &mut *values;
        // Zero times a number is zero exactly if that number is finite.
        let zero_if_finite = vectorized!(isa => {
            let per_depth = 1.0 / isa.total(next).sum();
            let mut zero_if_finite = 0.0;
            for (tracer, (first, wanted)) in cells.starts().zip(contents).enumerate() {
                let image = &images[first..][..next.len()];
                let mut content = isa.eight(0.0);
                for (&image, &h) in image.iter().zip(next) {
                    content = isa.eight(image).mul_add(h, content);
                }
                let mut lacking = wanted - content.sum();
                zero_if_finite += 0.0 * lacking;
                if column.step.flow.terms_of(tracer).is_some_and(|terms| terms.is_open()) {
                    added[tracer] -= column.area * std::mem::take(&mut lacking);
                }
                for ((sum, &image), &h) in sums[first..].iter_mut().zip(image).zip(next) {
                    *sum = isa.eight(h).if_positive(isa.eight(image) + lacking * per_depth + *sum, 0.0).lane();
                }
            }
            zero_if_finite
        });
        if zero_if_finite != 0.0 {
            column.check_block("the new value", values, FINITE)?;
        }
        Ok(values)
    }
}

/// Turns R(T) into Δt·(R(T) − ḣT)/h′.
fn to_predictor(
    column: &Column<'_>,
    continuity: &Continuity,
    values: &Lanes,
    vectors: &mut Lanes,
    contents: &mut [f64],
) {
    let cells = column.cells();
    let dt = column.step.flow.dt;
    let per_area = 1.0 / column.area;
    let [scale, growth, passing] =
        [&continuity.scale, &continuity.growth, &continuity.convergence].map(|line| &line[..cells.lanes]);
    vectorized!(isa => for (first, content) in cells.starts().zip(contents) {
        let start = &values[first..][..scale.len()];
        let vector = &mut vectors[first..][..scale.len()];
        let mut sum = isa.eight(0.0);
        for lane in 0..scale.len() {
            let entering = isa.eight(scale[lane]).if_positive(isa.eight(vector[lane]) * per_area, 0.0);
            vector[lane] = ((entering - isa.eight(passing[lane]) * start[lane]) * scale[lane]).lane();
            sum = sum + (entering - isa.eight(growth[lane]) * start[lane]);
        }
        *content = dt * sum.sum();
    });
}

/// The first stage takes a layer's new volume to hold the `old` value at first, and makes up for that over the step. In a layer that
/// was far thinner, diffusion would spread that value, which hardly any water had. So its new volume starts with the mean of what flows in.
fn fill_inflating_layers(
    column: &Column<'_>,
    motion: Motion<'_>,
    old: &Lanes,
    values: &mut Lanes,
    vectors: &mut Lanes,
    contents: &mut [f64],
) {
    let [thickness, next, w, old] = [motion.thickness, motion.next, motion.w, old].map(Lanes::as_flattened);
    let dt = column.step.flow.dt;
    for level in column.wet.clone().filter(|&level| next[level] > (1.0 + ORDINARY_GROWTH) * thickness[level]) {
        let up_through_top = if level > column.wet.start { dt * w[level] } else { 0.0 };
        let up_through_bottom = if level + 1 < column.wet.end { dt * w[level + 1] } else { 0.0 };
        let passed = next[level] + up_through_top.max(0.0) - up_through_bottom.min(0.0);
        let filled_share = 1.0 - (1.0 + ORDINARY_GROWTH) * thickness[level] / next[level];
        for (tracer, content) in contents.iter_mut().enumerate() {
            let cell = column.cell(tracer, level);
            let from_above = up_through_top * old[cell - usize::from(up_through_top < 0.0)];
            let from_below = up_through_bottom * old[cell + usize::from(up_through_bottom > 0.0)];
            let vector = &mut vectors.as_flattened_mut()[cell];
            let change = filled_share * (*vector * next[level] + from_below - from_above) / passed;
            values.as_flattened_mut()[cell] += change;
            *vector -= change;
            *content -= change * next[level];
        }
    }
}

/// Turns R(T*) into Δt·(R(T*) − R(T))/h′, or half of that where φ₁ takes it. `next` is h′.
fn to_corrector(column: &Column<'_>, next: &Lanes, first_inflow: &Lanes, vectors: &mut Lanes, contents: &mut [f64]) {
    let cells = column.cells();
    let per_area = column.step.flow.dt / column.area;
    let weight = column.step.settings.corrector.weight() * per_area;
    let next = &next[..cells.lanes];
    vectorized!(isa => for (first, content) in cells.starts().zip(contents) {
        let mut sum = isa.eight(0.0);
        for ((vector, &before), &h) in vectors[first..].iter_mut().zip(&first_inflow[first..]).zip(next) {
            let change = isa.eight(h).if_positive(isa.eight(*vector) - before, 0.0);
            *vector = isa.eight(h).if_positive(change * weight / h, 0.0).lane();
            sum = sum + change;
        }
        *content = 0.5 * per_area * sum.sum();
    });
}
