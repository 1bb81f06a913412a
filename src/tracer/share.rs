//! A run of owned columns with all that belongs to them, and how runs are shared among threads.

use super::column::Column;
use super::limiter::Limiter;
use super::lines::{FINITE, POSITIVE, read, write};
use super::propagator::Propagator;
use super::stages::{Record, Stages};
use super::{Fields, Flow, Grid, Report, Settings};
use crate::error::Result;
use crate::kernels::{Isa, vectorized};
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
    pub added: &'a mut [f64],
    pub propagators: &'a mut [Option<Box<Propagator>>],
}

impl Share<'_> {
    /// Runs a pass with one run for each worker. Of several errors, that of the first column is returned.
    pub fn run(self, pass: Pass<'_>, workers: &mut [Worker]) -> Result<Report> {
        if let [worker] = workers {
            return vectorized!(isa => self.sweep(isa, pass, worker));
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
        let (w, added) =
            (self.w.split_at_mut(columns * grid.stride()), self.added.split_at_mut(columns * self.tracers.dim().1));
        let (tracers, thickness) = (self.tracers.split_at(Axis(0), columns), self.thickness.split_at(Axis(0), columns));
        let (output, propagators) = (self.output.split_at(Axis(0), columns), self.propagators.split_at_mut(columns));
        let part = |first, tracers, thickness, output, w, added, propagators| Self {
            grid,
            flow,
            settings,
            first,
            tracers,
            thickness,
            output,
            w,
            added,
            propagators,
        };
        (
            part(first, tracers.0, thickness.0, output.0, w.0, added.0, propagators.0),
            part(first + columns, tracers.1, thickness.1, output.1, w.1, added.1, propagators.1),
        )
    }

    #[inline(always)]
    fn sweep<S: Isa>(mut self, isa: S, pass: Pass<'_>, worker: &mut Worker) -> Result<Report> {
        let (count, stride) = (self.tracers.dim().1, self.grid.stride());
        let (mut report, mut kept_bytes) = (Report::default(), 0usize);
        for (offset, kept) in self.propagators.iter_mut().enumerate() {
            let (index, wet) = (self.first + offset, self.grid.wet()[self.first + offset].clone());
            if wet.is_empty() {
                continue;
            }
            let column = Column {
                isa,
                index,
                wet: wet.clone(),
                grid: self.grid,
                flow: self.flow,
                settings: self.settings,
                tracers: count,
            };
            let mut record = Record {
                tracers: self.tracers.index_axis_mut(Axis(0), offset),
                w: &mut self.w[offset * stride..][..stride],
                added: &mut self.added[offset * count..][..count],
            };
            let output = self.output.row_mut(offset).into_slice().unwrap_or_default();
            match pass {
                Pass::Load => {
                    read(self.thickness.row(offset), wet.clone(), &mut output[column.line(count)]);
                    column.check("the thickness", None, &output[column.line(count)], POSITIVE)?;
                    let mut witness = isa.eight(0.0);
                    for tracer in 0..count {
                        let line = &mut output[column.line(tracer)];
                        read(record.tracers.row(tracer), wet.clone(), line);
                        witness = witness + isa.total(column.lanes(line));
                    }
                    if !witness.sum().is_finite() {
                        for tracer in 0..count {
                            column.check("the value", Some(tracer), &output[column.line(tracer)], FINITE)?;
                        }
                    }
                }
                Pass::Predict(old, budget) => {
                    let keeps = kept_bytes < budget;
                    *kept = keeps.then(|| kept.take().unwrap_or_default());
                    let propagator = kept.as_deref_mut().unwrap_or(&mut worker.spare);
                    let (predicted, next) = output.split_at_mut(count * stride);
                    let seen = worker.stages.predict(&column, old, propagator, &mut record, predicted, next)?;
                    report = report.merged(seen);
                    kept_bytes += if keeps { propagator.memory() } else { 0 };
                    write(next, self.thickness.row_mut(offset), wet);
                }
                Pass::Correct(fields) => {
                    let is_prepared = kept.is_some();
                    let propagator = kept.as_deref_mut().unwrap_or(&mut worker.spare);
                    worker.stages.correct(&column, fields, propagator, is_prepared, &mut record)?;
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
