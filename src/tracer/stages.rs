//! The two stages of one column.
//!
//! With R the explicit terms, h′ = h + Δt·ḣ and A = Δt·L_z/h′:
//!
//! ```text
//! T* = T  + φ₁(A)·Δt·(L_z T + R(T) − ḣT)/h′
//! T′ = T* + ½φ₁(A)·Δt·(R(T*) − R(T))/h′
//! ```
//!
//! The paper has no moving thickness. Of the ways to add it, this one both conserves content and keeps constants.

use super::buffer::Buffer;
use super::column::Column;
use super::continuity::Continuity;
use super::lines::{FINITE, read, write};
use super::propagator::{self, Propagator};
use super::vertical::Vertical;
use super::{Corrector, Fields, Report};
use crate::banded::Banded;
use crate::error::Result;
use crate::kernels::{Isa, LANES, Lane};
use ndarray::ArrayViewMut2;
use std::ops::Range;

/// Tracers that pass through φ together. Their vectors stay in the first-level cache.
const GROUP: usize = 8;

#[derive(Clone, Debug)]
pub(super) struct Stages {
    continuity: Continuity,
    vertical: Vertical,
    scratch: propagator::Scratch,
    /// Blocks: the explicit inflow, and scratch for the sources.
    inflow: Buffer,
    rates: Buffer,
    /// For a group, packed without gaps: the vectors that φ multiplies, and their images.
    vectors: Buffer,
    images: Buffer,
    /// For a group, the content per area that each image must have.
    targets: [f64; GROUP],
    /// For each tracer, what forcing and the surface bring in unit time.
    forcing: Vec<f64>,
    line: Buffer,
}

/// What the stages keep of one column.
pub(super) struct Record<'a> {
    /// The caller's tracers. Between the stages they hold R(T), which saves a copy of the state.
    pub tracers: ArrayViewMut2<'a, f64>,
    /// A line, with the flux through the surface at the top wet level.
    pub w: &'a mut [f64],
    /// The content of each tracer that forcing and the surface add in this step.
    pub added: &'a mut [f64],
}

#[inline(always)]
fn groups(tracers: usize) -> impl Iterator<Item = Range<usize>> {
    (0..tracers.div_ceil(GROUP)).map(move |group| group * GROUP..tracers.min((group + 1) * GROUP))
}

impl Stages {
    pub fn new(tracers: usize, stride: usize) -> Result<Self> {
        let lines = |count: usize| Buffer::zeros(count * stride);
        Ok(Self {
            continuity: Continuity::new(stride)?,
            vertical: Vertical::new(stride)?,
            scratch: propagator::Scratch::default(),
            inflow: lines(tracers)?,
            rates: lines(tracers)?,
            vectors: lines(tracers.min(GROUP))?,
            images: lines(tracers.min(GROUP))?,
            targets: [0.0; GROUP],
            forcing: vec![0.0; tracers],
            line: lines(1)?,
        })
    }

    /// Sets the block `predicted` to T*, and the line `next` to h′.
    #[inline(always)]
    pub fn predict(
        &mut self,
        column: &Column<'_, impl Isa>,
        old: &Fields<'_>,
        propagator: &mut Propagator,
        record: &mut Record<'_>,
        predicted: &mut [f64],
        next: &mut [f64],
    ) -> Result<Report> {
        let (thickness, start) = (old.thickness(column.index), old.tracers(column.index));
        let mut report = self.continuity.solve(column, thickness, record.w, next)?;
        self.vertical.set_scale(column, next);
        self.vertical.build(column, thickness, next, record.w, &mut propagator.operator)?;
        report.methods[propagator.prepare(column, &mut self.scratch)? as usize] = 1;
        report.frozen_columns = usize::from(propagator.is_frozen());

        let surface = record.w[column.wet.start];
        column.set_explicit_terms(old, 0.0, surface, &mut self.rates, &mut self.inflow, &mut self.forcing)?;
        for group in groups(column.tracers) {
            for (slot, tracer) in group.clone().enumerate() {
                match propagator.operator.bandwidths().lower {
                    1 => self.set_predictor::<1>(column, &propagator.operator, start, tracer, slot),
                    _ => self.set_predictor::<2>(column, &propagator.operator, start, tracer, slot),
                }
                record.added[tracer] = column.flow.dt * self.forcing[tracer];
                write(&self.inflow[column.line(tracer)], record.tracers.row_mut(tracer), column.wet.clone());
            }
            self.propagate(column, propagator, 1, &group)?;
            for (slot, line) in group.map(|tracer| column.line(tracer)).enumerate() {
                let (image, target) = (vector_in(column, &mut self.images, slot), self.targets[slot]);
                add_image(column, next, &start[line.clone()], image, target, &mut predicted[line]);
            }
        }
        Ok(report)
    }

    /// Sets the vector in `slot` to Δt·(L_z T + R(T) − ḣT)/h′. The vertical part is summed as Σ_j a_kj·(T_j − T_k),
    /// which unlike A·T is exactly zero on a constant, however stiff A is.
    #[inline(always)]
    fn set_predictor<const REACH: usize>(
        &mut self,
        column: &Column<'_, impl Isa>,
        a: &Banded<f64>,
        start: &[f64],
        tracer: usize,
        slot: usize,
    ) {
        let isa = column.isa;
        let (n, per_area, line) = (column.lane_count(), 1.0 / column.area(), column.line(tracer));
        let (values, inflow) = (column.lanes(&start[line.clone()]), column.lanes(&self.inflow[line]));
        let (convergence, growth) = (column.lanes(&self.continuity.convergence), column.lanes(&self.continuity.growth));
        let (scale, vector) = (column.lanes(&self.vertical.scale), vector_in(column, &mut self.vectors, slot));
        let diagonal = |index: usize| &a.band().diagonals.as_chunks::<LANES>().0[index * n..][..n];
        let (near, far) = ([diagonal(REACH - 1), diagonal(REACH + 1)], [diagonal(0), diagonal(2 * REACH)]);
        let (mut before, mut here, mut content) = (isa.eight(0.0), isa.eight(values[0]), isa.eight(0.0));
        for lane in 0..n {
            let (after, entering) = (isa.eight_or_zero(values, lane + 1), isa.eight(inflow[lane]) * per_area);
            let mut sum = isa.eight(scale[lane]) * (entering - isa.eight(convergence[lane]) * here)
                + isa.eight(near[0][lane]) * (before.slide::<7>(here) - here)
                + isa.eight(near[1][lane]) * (here.slide::<1>(after) - here);
            if REACH == 2 {
                sum = sum
                    + isa.eight(far[0][lane]) * (before.slide::<6>(here) - here)
                    + isa.eight(far[1][lane]) * (here.slide::<2>(after) - here);
            }
            (vector[lane], content) = (sum.lane(), content + (entering - isa.eight(growth[lane]) * here));
            (before, here) = (here, after);
        }
        self.targets[slot] = column.flow.dt * content.sum();
    }

    /// Sets the caller's tracers to T′. Unless `is_prepared`, the propagator is another column's, and is made again.
    #[inline(always)]
    pub fn correct(
        &mut self,
        column: &Column<'_, impl Isa>,
        [old, predicted]: &[Fields<'_>; 2],
        propagator: &mut Propagator,
        is_prepared: bool,
        record: &mut Record<'_>,
    ) -> Result<()> {
        let isa = column.isa;
        let (dt, next, surface) = (column.flow.dt, predicted.thickness(column.index), record.w[column.wet.start]);
        self.vertical.set_scale(column, next);
        if !is_prepared {
            self.vertical.build(column, old.thickness(column.index), next, record.w, &mut propagator.operator)?;
            propagator.prepare(column, &mut self.scratch)?;
        }
        column.set_explicit_terms(predicted, dt, surface, &mut self.rates, &mut self.inflow, &mut self.forcing)?;

        let (order, weight) = if column.settings.corrector == Corrector::Phi2 { (2, 1.0) } else { (1, 0.5) };
        let (start, stage, per_area) =
            (old.tracers(column.index), predicted.tracers(column.index), 1.0 / column.area());
        for group in groups(column.tracers) {
            for (slot, tracer) in group.clone().enumerate() {
                read(record.tracers.row(tracer), column.wet.clone(), &mut self.line);
                let (first, second) = (column.lanes(&self.line), column.lanes(&self.inflow[column.line(tracer)]));
                let (scale, vector) = (column.lanes(&self.vertical.scale), vector_in(column, &mut self.vectors, slot));
                let mut content = isa.eight(0.0);
                for lane in 0..column.lane_count() {
                    let change = isa.eight(scale[lane]).if_positive(isa.eight(second[lane]) - first[lane], 0.0);
                    (vector[lane], content) =
                        ((change * isa.eight(scale[lane]) * (weight * per_area)).lane(), content + change);
                }
                self.targets[slot] = 0.5 * dt * per_area * content.sum();
                record.added[tracer] = 0.5 * (record.added[tracer] + dt * self.forcing[tracer]);
                if propagator.is_frozen() {
                    let ends = [start, stage].map(|block| column.lanes(&block[column.line(tracer)]).as_flattened());
                    propagator.add_drift(weight, ends, vector.as_flattened_mut());
                }
            }
            self.propagate(column, propagator, order, &group)?;
            for (slot, tracer) in group.enumerate() {
                let (image, target) = (vector_in(column, &mut self.images, slot), self.targets[slot]);
                if !add_image(column, next, &stage[column.line(tracer)], image, target, &mut self.line) {
                    column.check("the new value", Some(tracer), &self.line, FINITE)?;
                }
                write(&self.line, record.tracers.row_mut(tracer), column.wet.clone());
            }
        }
        Ok(())
    }

    fn propagate(
        &mut self,
        column: &Column<'_, impl Isa>,
        phi: &Propagator,
        order: usize,
        group: &Range<usize>,
    ) -> Result<()> {
        let len = column.lane_count() * LANES;
        let (vectors, images) = (&self.vectors[..len * group.len()], &mut self.images[..len * group.len()]);
        phi.apply(column, order, vectors, images, &mut self.scratch).or_else(|error| {
            for (tracer, vector) in group.clone().zip(vectors.chunks_exact(len)) {
                let wet = &vector[column.wet.start % LANES..][..column.wet.len()];
                column.place(Some(tracer)).check("the tendency", wet, FINITE)?;
            }
            Err(error.within("column", column.index))
        })
    }
}

#[inline(always)]
fn vector_in<'a>(column: &Column<'_, impl Isa>, group: &'a mut [f64], slot: usize) -> &'a mut [Lane<f64>] {
    &mut group.as_chunks_mut().0[slot * column.lane_count()..][..column.lane_count()]
}

/// Sets sum = base + image, and says whether that is finite. The exact φ conserves content and ours does so to its
/// tolerance, so what the image lacks of `target` is spread evenly over the column.
#[inline(always)]
fn add_image(
    column: &Column<'_, impl Isa>,
    next: &[f64],
    base: &[f64],
    image: &[Lane<f64>],
    target: f64,
    sum: &mut [f64],
) -> bool {
    let isa = column.isa;
    let (next, base, sum) = (column.lanes(next), column.lanes(base), column.lanes_mut(sum));
    let [mut content, mut depth, mut witness] = [isa.eight(0.0); 3];
    for (&image, &next) in image.iter().zip(next) {
        (content, depth) = (content + isa.eight(image) * next, depth + next);
    }
    let lacking = (target - content.sum()) / depth.sum();
    for lane in 0..column.lane_count() {
        let value = isa.eight(next[lane]).if_positive(isa.eight(base[lane]) + (isa.eight(image[lane]) + lacking), 0.0);
        (sum[lane], witness) = (value.lane(), witness + value * 0.0);
    }
    witness.sum() == 0.0
}
