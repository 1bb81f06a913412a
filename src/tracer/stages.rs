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
use super::lines::{FINITE, dot, read, write};
use super::propagator::{self, Propagator};
use super::vertical::{Vertical, add_differences};
use super::{Corrector, Fields, Report};
use crate::error::Result;
use ndarray::ArrayViewMut2;

#[derive(Clone, Debug)]
pub(super) struct Stages {
    continuity: Continuity,
    vertical: Vertical,
    scratch: propagator::Scratch,
    /// Blocks: the explicit inflow, the vectors that φ multiplies, and their images.
    inflow: Buffer,
    vectors: Buffer,
    images: Buffer,
    /// For each tracer, the content per area that its image must have, and its forcing.
    targets: Vec<f64>,
    forcing: Vec<f64>,
    ones: Vec<f64>,
}

/// What the stages keep of one column.
pub(super) struct Record<'a> {
    /// The caller's tracers. Between the stages they hold R(T), which saves a copy of the state.
    pub tracers: ArrayViewMut2<'a, f64>,
    /// A line, from the surface flux down.
    pub w: &'a mut [f64],
    /// The content of each tracer that sources and the surface add in this step.
    pub inputs: &'a mut [f64],
}

impl Stages {
    pub fn new(tracers: usize, stride: usize) -> Result<Self> {
        let block = || Buffer::zeros(tracers * stride);
        Ok(Self {
            continuity: Continuity::new(stride)?,
            vertical: Vertical::new(stride)?,
            scratch: propagator::Scratch::default(),
            inflow: block()?,
            vectors: block()?,
            images: block()?,
            targets: vec![0.0; tracers],
            forcing: vec![0.0; tracers],
            ones: vec![1.0; stride],
        })
    }

    /// Sets the block `predicted` to T*, and the line `next` to h′.
    #[inline(always)]
    pub fn predict(
        &mut self,
        column: &Column<'_>,
        old: &Fields<'_>,
        propagator: &mut Propagator,
        record: &mut Record<'_>,
        predicted: &mut [f64],
        next: &mut [f64],
    ) -> Result<Report> {
        let (n, dt, per_area, thickness) = (column.len(), column.flow.dt, 1.0 / column.area(), column.thickness(old));
        let [horizontal_cfl, vertical_cfl] = self.continuity.solve(column, thickness, record.w, next)?;
        self.vertical.set_scale(dt, next);
        self.vertical.build(column, thickness, next, record.w, &mut propagator.operator)?;
        let method = propagator.prepare(column, &mut self.scratch)?;

        old.tracer_inflow(column.flow.horizontal, column.index, &mut self.inflow)?;
        column.add_forcing(old, 0.0, (record.w[0], old), &mut self.images, &mut self.inflow, &mut self.forcing)?;
        let (scale, convergence, start) =
            (&self.vertical.scale[..n], &self.continuity.convergence[..n], old.tracers(column.index));
        for tracer in 0..column.tracers {
            let cells = column.cells(tracer);
            let (values, inflow, vector) =
                (&start[cells.clone()][..n], &self.inflow[cells.clone()][..n], &mut self.vectors[cells][..n]);
            for k in 0..n {
                vector[k] = scale[k] * (inflow[k] * per_area - convergence[k] * values[k]);
            }
            add_differences(&propagator.operator, values, vector);
            self.targets[tracer] = dt * (dot(inflow, &self.ones) * per_area - dot(values, &self.continuity.growth));
            record.inputs[tracer] = dt * self.forcing[tracer];
            write(inflow, record.tracers.row_mut(tracer), column.wet.clone());
        }
        self.propagate(column, propagator, 1)?;
        self.add_images(column, next, start, predicted);

        let mut report = Report {
            horizontal_cfl,
            vertical_cfl,
            frozen_columns: usize::from(propagator.is_frozen()),
            methods: [0; 4],
        };
        report.methods[method as usize] = 1;
        Ok(report)
    }

    /// Sets the caller's tracers to T′. Unless `is_prepared`, the propagator is another column's, and is made again.
    #[inline(always)]
    pub fn correct(
        &mut self,
        column: &Column<'_>,
        [old, predicted]: &[Fields<'_>; 2],
        propagator: &mut Propagator,
        is_prepared: bool,
        record: &mut Record<'_>,
    ) -> Result<()> {
        let (n, dt, next) = (column.len(), column.flow.dt, column.thickness(predicted));
        self.vertical.set_scale(dt, next);
        if !is_prepared {
            self.vertical.build(column, column.thickness(old), next, record.w, &mut propagator.operator)?;
            propagator.prepare(column, &mut self.scratch)?;
        }
        predicted.tracer_inflow(column.flow.horizontal, column.index, &mut self.inflow)?;
        // The limiter cannot take back what has crossed the surface, so it lets only the old values cross.
        let surface = (record.w[0], if column.settings.limiter { old } else { predicted });
        column.add_forcing(predicted, dt, surface, &mut self.images, &mut self.inflow, &mut self.forcing)?;

        let (order, weight) = if column.settings.corrector == Corrector::Phi2 { (2, 1.0) } else { (1, 0.5) };
        let (scale, per_area) = (&self.vertical.scale[..n], 1.0 / column.area());
        let (start, stage) = (old.tracers(column.index), predicted.tracers(column.index));
        for tracer in 0..column.tracers {
            let cells = column.cells(tracer);
            let (inflow, vector, line) =
                (&self.inflow[cells.clone()][..n], &mut self.vectors[cells.clone()][..n], &mut self.images[..n]);
            read(record.tracers.row(tracer), column.wet.clone(), line);
            for k in 0..n {
                vector[k] = weight * per_area * scale[k] * (inflow[k] - line[k]);
            }
            self.targets[tracer] = 0.5 / weight * dot(vector, next);
            record.inputs[tracer] = 0.5 * (record.inputs[tracer] + dt * self.forcing[tracer]);
            if propagator.is_frozen() {
                line.iter_mut()
                    .zip(&stage[cells.clone()])
                    .zip(&start[cells])
                    .for_each(|((change, stage), start)| *change = weight * (stage - start));
                propagator.add_drift(line, vector);
            }
        }
        self.propagate(column, propagator, order)?;
        let mut corrected = std::mem::take(&mut self.vectors);
        self.add_images(column, next, stage, &mut corrected);
        self.vectors = corrected;
        for tracer in 0..column.tracers {
            column.place().of(tracer).check("the new value", &self.vectors[column.cells(tracer)], FINITE)?;
            write(&self.vectors[column.cells(tracer)], record.tracers.row_mut(tracer), column.wet.clone());
        }
        Ok(())
    }

    fn propagate(&mut self, column: &Column<'_>, propagator: &Propagator, order: usize) -> Result<()> {
        propagator.apply(column, order, &self.vectors, &mut self.images, &mut self.scratch).or_else(|error| {
            (0..column.tracers).try_for_each(|tracer| {
                column.place().of(tracer).check("the tendency", &self.vectors[column.cells(tracer)], FINITE)
            })?;
            Err(error.within("column", column.index))
        })
    }

    /// sum = base + images. The exact φ conserves content and ours does so to its tolerance, so what
    /// the images lack is spread evenly over the column.
    #[inline(always)]
    fn add_images(&self, column: &Column<'_>, next: &[f64], base: &[f64], sum: &mut [f64]) {
        let per_depth = 1.0 / dot(next, &self.ones);
        for (tracer, target) in self.targets.iter().enumerate() {
            let (cells, image) = (column.cells(tracer), &self.images[column.cells(tracer)]);
            let lacking = (target - dot(image, next)) * per_depth;
            for ((sum, base), image) in sum[cells.clone()].iter_mut().zip(&base[cells]).zip(image) {
                *sum = base + (image + lacking);
            }
        }
    }
}
