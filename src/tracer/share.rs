//! A run of owned columns with all that belongs to them, and how runs are shared among threads.

use super::column::Column;
use super::limiter::Limiter;
use super::lines::{FINITE, POSITIVE, read, write};
use super::propagator::Propagator;
use super::stages::{Record, Stages};
use super::{Fields, Flow, Grid, Report, Settings};
use crate::error::Result;
use crate::kernels::vectorized;
use ndarray::{ArrayViewMut2, ArrayViewMut3, Axis};

/// The scratch of one run.
#[derive(Clone, Debug)]
pub(super) struct Worker {
    stages: Stages,
    limiter: Limiter,
    /// For columns that keep no propagator of their own.
    spare: Propagator,
}

impl Worker {
    pub fn new(grid: &Grid, tracers: usize, settings: &Settings) -> Result<Self> {
        let limiter = Limiter::new(if settings.limiter { tracers } else { 0 }, grid.stride())?;
        Ok(Self { stages: Stages::new(tracers, grid.stride())?, limiter, spare: Propagator::default() })
    }
}

/// One sweep over the columns. Between sweeps the halo of `Share::output` is exchanged.
#[derive(Clone, Copy, Debug)]
pub(super) enum Pass<'a> {
    /// Checks the caller's state and copies it.
    Load,
    /// With the bytes that each run may spend on keeping propagators for the second stage.
    Predict(&'a Fields<'a>, usize),
    Correct(&'a [Fields<'a>; 2]),
    Limit(&'a [Fields<'a>; 2], &'a [f64]),
}

pub(super) struct Share<'a> {
    pub grid: &'a Grid,
    pub flow: &'a Flow<'a>,
    pub settings: &'a Settings,
    pub first: usize,
    pub tracers: ArrayViewMut3<'a, f64>,
    pub thickness: ArrayViewMut2<'a, f64>,
    /// What the pass writes for the neighbours to read, a row for each column.
    pub output: ArrayViewMut2<'a, f64>,
    pub w: &'a mut [f64],
    pub inputs: &'a mut [f64],
    pub propagators: &'a mut [Option<Box<Propagator>>],
}

impl Share<'_> {
    /// Runs a pass with one run for each worker. Of several errors, that of the first column is returned.
    pub fn run(self, pass: Pass<'_>, workers: &mut [Worker]) -> Result<Report> {
        if let [worker] = workers {
            return vectorized(
                #[inline(always)]
                || self.sweep(pass, worker),
            );
        }
        let (count, (left_workers, right_workers)) = (workers.len(), workers.split_at_mut(workers.len() / 2));
        let columns = self.propagators.len() * left_workers.len() / count;
        let (left, right) = self.split(columns);
        #[cfg(feature = "rayon")]
        let (left, right) = rayon::join(|| left.run(pass, left_workers), || right.run(pass, right_workers));
        #[cfg(not(feature = "rayon"))]
        let (left, right) = (left.run(pass, left_workers), right.run(pass, right_workers));
        Ok(left?.merged(right?))
    }

    fn split(self, columns: usize) -> (Self, Self) {
        let Self { grid, flow, settings, first, .. } = self;
        let (w, inputs) =
            (self.w.split_at_mut(columns * grid.levels()), self.inputs.split_at_mut(columns * self.tracers.dim().1));
        let (tracers, thickness) = (self.tracers.split_at(Axis(0), columns), self.thickness.split_at(Axis(0), columns));
        let (output, propagators) = (self.output.split_at(Axis(0), columns), self.propagators.split_at_mut(columns));
        let part = |first, tracers, thickness, output, w, inputs, propagators| Self {
            grid,
            flow,
            settings,
            first,
            tracers,
            thickness,
            output,
            w,
            inputs,
            propagators,
        };
        (
            part(first, tracers.0, thickness.0, output.0, w.0, inputs.0, propagators.0),
            part(first + columns, tracers.1, thickness.1, output.1, w.1, inputs.1, propagators.1),
        )
    }

    #[inline(always)]
    fn sweep(mut self, pass: Pass<'_>, worker: &mut Worker) -> Result<Report> {
        let (count, levels) = (self.tracers.dim().1, self.grid.levels());
        let (mut report, mut kept_bytes) = (Report::default(), 0usize);
        for (offset, kept) in self.propagators.iter_mut().enumerate() {
            let (index, wet) = (self.first + offset, self.grid.wet()[self.first + offset].clone());
            if wet.is_empty() {
                continue;
            }
            let column = Column {
                index,
                wet: wet.clone(),
                grid: self.grid,
                flow: self.flow,
                settings: self.settings,
                tracers: count,
            };
            let mut record = Record {
                tracers: self.tracers.index_axis_mut(Axis(0), offset),
                w: &mut self.w[offset * levels..][wet.clone()],
                inputs: &mut self.inputs[offset * count..][..count],
            };
            let output = self.output.row_mut(offset).into_slice().unwrap_or_default();
            match pass {
                Pass::Load => {
                    read(self.thickness.row(offset), wet.clone(), &mut output[column.cells(count)]);
                    column.place().check("the thickness", &output[column.cells(count)], POSITIVE)?;
                    for tracer in 0..count {
                        read(record.tracers.row(tracer), wet.clone(), &mut output[column.cells(tracer)]);
                        column.place().of(tracer).check("the value", &output[column.cells(tracer)], FINITE)?;
                    }
                }
                Pass::Predict(old, budget) => {
                    let keeps = kept_bytes < budget;
                    *kept = keeps.then(|| kept.take().unwrap_or_default());
                    let (propagator, (predicted, next)) = (
                        kept.as_deref_mut().unwrap_or(&mut worker.spare),
                        output.split_at_mut(count * self.grid.stride()),
                    );
                    report = report.merged(worker.stages.predict(
                        &column,
                        old,
                        propagator,
                        &mut record,
                        predicted,
                        &mut next[wet.clone()],
                    )?);
                    kept_bytes += if keeps { propagator.memory() } else { 0 };
                    write(&next[wet.clone()], self.thickness.row_mut(offset), wet);
                }
                Pass::Correct(fields) => {
                    let is_prepared = kept.is_some();
                    worker.stages.correct(
                        &column,
                        fields,
                        kept.as_deref_mut().unwrap_or(&mut worker.spare),
                        is_prepared,
                        &mut record,
                    )?;
                    if self.settings.limiter {
                        worker.limiter.measure_room(&column, fields, record.w, output)?;
                    }
                }
                Pass::Limit(fields, shares) => worker.limiter.limit(&column, fields, shares, &mut record)?,
            }
        }
        Ok(report)
    }
}
