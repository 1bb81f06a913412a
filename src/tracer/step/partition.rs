//! A run of owned columns with all that belongs to them, and how the runs are shared among threads.

use super::lines::Lanes;
use crate::error::Result;
use crate::simd::Lane;
use crate::tracer::Report;
use ndarray::{ArrayViewMut1, ArrayViewMut2, ArrayViewMut3, Axis};
use std::ops::Range;

/// Storage with a row of one length for each column.
pub struct Rows<'a, T> {
    values: &'a mut [T],
    len: usize,
}

impl<'a, T> Rows<'a, T> {
    pub fn new(values: &'a mut [T], columns: usize) -> Self {
        Self { len: values.len() / columns.max(1), values }
    }

    /// Removes the first `rows`, and returns them.
    fn split_off(&mut self, rows: usize) -> Self {
        let (values, rest) = std::mem::take(&mut self.values).split_at_mut(rows * self.len);
        self.values = rest;
        Self { values, len: self.len }
    }

    fn row(&self, index: usize) -> &[T] {
        &self.values[index * self.len..][..self.len]
    }

    fn row_mut(&mut self, index: usize) -> &mut [T] {
        &mut self.values[index * self.len..][..self.len]
    }
}

pub struct Partition<'a> {
    pub columns: Range<usize>,
    /// The caller's arrays.
    pub tracers: ArrayViewMut3<'a, f64>,
    pub thickness: ArrayViewMut2<'a, f64>,
    /// What the pass writes for the neighbours to read.
    pub output: Rows<'a, Lane<f64>>,
    pub first_inflow: Rows<'a, Lane<f64>>,
    pub w: Rows<'a, Lane<f64>>,
    pub added: Rows<'a, f64>,
}

/// One column's share of a partition.
pub struct Record<'a> {
    pub tracers: ArrayViewMut2<'a, f64>,
    pub thickness: ArrayViewMut1<'a, f64>,
    pub output: &'a mut Lanes,
    /// A block with R(T). It is empty with the limiter.
    pub first_inflow: &'a mut Lanes,
    /// A line, with the flux through the surface at the top wet level.
    pub w: &'a mut Lanes,
    /// The content of each tracer that comes from outside in this step.
    pub added: &'a mut [f64],
}

impl Partition<'_> {
    #[inline]
    pub fn record(&mut self, column: usize) -> Record<'_> {
        let index = column - self.columns.start;
        Record {
            tracers: self.tracers.index_axis_mut(Axis(0), index),
            thickness: self.thickness.row_mut(index),
            output: self.output.row_mut(index),
            first_inflow: self.first_inflow.row_mut(index),
            w: self.w.row_mut(index),
            added: self.added.row_mut(index),
        }
    }

    pub fn output_of(&self, column: usize) -> &Lanes {
        self.output.row(column - self.columns.start)
    }

    pub fn w_of(&self, column: usize) -> &Lanes {
        self.w.row(column - self.columns.start)
    }

    /// Splits it into a run for each worker. Of several errors, that of the first run is returned.
    pub fn share<W: Send>(
        mut self,
        workers: &mut [W],
        work: &(dyn Fn(&mut Partition<'_>, &mut W) -> Result<Report> + Sync),
    ) -> Result<Report> {
        if let [worker] = workers {
            return work(&mut self, worker);
        }
        let count = self.columns.len() * (workers.len() / 2) / workers.len();
        let (left_workers, right_workers) = workers.split_at_mut(workers.len() / 2);
        let [left, right] = self.split(count);
        let left = || left.share(left_workers, work);
        let right = || right.share(right_workers, work);
        #[cfg(feature = "rayon")]
        let (left, right) = rayon::join(left, right);
        #[cfg(not(feature = "rayon"))]
        let (left, right) = (left(), right());
        let mut report = left?;
        report.include(right?);
        Ok(report)
    }

    fn split(mut self, count: usize) -> [Self; 2] {
        let middle = self.columns.start + count;
        let (tracers, other_tracers) = self.tracers.split_at(Axis(0), count);
        let (thickness, other_thickness) = self.thickness.split_at(Axis(0), count);
        let first = Self {
            columns: self.columns.start..middle,
            tracers,
            thickness,
            output: self.output.split_off(count),
            first_inflow: self.first_inflow.split_off(count),
            w: self.w.split_off(count),
            added: self.added.split_off(count),
        };
        [first, Self { columns: middle..self.columns.end, tracers: other_tracers, thickness: other_thickness, ..self }]
    }
}
