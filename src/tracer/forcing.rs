//! Water that enters or leaves from outside, and linear vertical terms that belong to one tracer.

use super::Grid;
use super::step::lines::{FINITE, Place};
use crate::error::{Error, Result, check_shape, try_resize};
use ndarray::{ArrayRef1, ArrayRef2};
use std::ops::Range;

/// Water that enters or leaves one cell from outside the grid: rain, evaporation, a river or an open boundary.
///
/// It joins the cell's volume budget like a horizontal transport, and is explicit like one.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Opening<'a> {
    pub(super) column: usize,
    pub(super) level: usize,
    pub(super) inflow: f64,
    concentrations: Option<&'a [Option<f64>]>,
}

impl<'a> Opening<'a> {
    /// `inflow` is the volume that enters in unit time, and is negative where water leaves. It carries the cell's own tracers.
    pub fn new(column: usize, level: usize, inflow: f64) -> Self {
        Self { column, level, inflow, concentrations: None }
    }

    /// The value that the water carries of each tracer, whichever way it flows, or `None` for that of the cell.
    ///
    /// Rain and evaporation carry a salinity of `Some(0.0)`. An open boundary carries given values only while it flows in.
    /// An outflow takes its value even from a cell that holds less, which then turns negative.
    pub fn carrying(mut self, concentrations: &'a [Option<f64>]) -> Self {
        self.concentrations = Some(concentrations);
        self
    }

    #[inline]
    pub(super) fn concentration(&self, tracer: usize) -> Option<f64> {
        self.concentrations.and_then(|concentrations| concentrations[tracer])
    }

    fn check(&self, grid: &Grid, tracers: usize) -> Result<()> {
        if self.column >= grid.owned_columns() {
            return Err(Error::InvalidColumn {
                column: self.column,
                reason: "has an opening, but is not an owned column of the grid",
            });
        }
        let Self { column, level, inflow: value, .. } = *self;
        let what = "the inflow of an opening";
        if !grid.wet()[column].contains(&level) {
            return Err(Error::InvalidCell {
                what,
                column,
                level,
                tracer: None,
                value,
                expected: "placed at a level where the column is wet",
            });
        }
        Place { column, level, tracer: None }.check(what, &[value], FINITE)?;
        let Some(concentrations) = self.concentrations else { return Ok(()) };
        check_shape("what an opening carries (tracers)", &[concentrations.len()], &[tracers])?;
        let check = |(tracer, value): (usize, &Option<f64>)| {
            Place { column, level, tracer: Some(tracer) }.check("what an opening carries", value.as_slice(), FINITE)
        };
        concentrations.iter().enumerate().try_for_each(check)
    }
}

/// The openings of each column, in the caller's order.
#[derive(Clone, Debug, Default)]
pub(super) struct OpeningIndex {
    /// Column c has `indices[starts[c]..starts[c + 1]]`. Both are empty if there are no openings.
    starts: Vec<usize>,
    indices: Vec<usize>,
}

impl OpeningIndex {
    /// Checks and sorts them.
    pub fn set(&mut self, openings: &[Opening<'_>], grid: &Grid, tracers: usize) -> Result<()> {
        self.starts.clear();
        if openings.is_empty() {
            return Ok(());
        }
        try_resize(&mut self.starts, grid.owned_columns() + 1, 0)?;
        try_resize(&mut self.indices, openings.len(), 0)?;
        for opening in openings {
            opening.check(grid, tracers)?;
            self.starts[opening.column] += 1;
        }
        for column in 0..grid.owned_columns() {
            self.starts[column + 1] += self.starts[column];
        }
        for (index, opening) in openings.iter().enumerate().rev() {
            self.starts[opening.column] -= 1;
            self.indices[self.starts[opening.column]] = index;
        }
        Ok(())
    }

    #[inline]
    pub fn of(&self, column: usize) -> &[usize] {
        if self.starts.is_empty() { &[] } else { &self.indices[self.starts[column]..self.starts[column + 1]] }
    }
}

/// Linear vertical terms of one tracer. They go into its exponential, so they put no limit on the step.
///
/// That tracer then has an operator of its own. Arrays cover the owned columns, may be broadcast, and are read in wet cells only.
/// Each term is set once: a second call replaces the first.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct VerticalTerms<'a> {
    pub(super) tracer: usize,
    pub(super) diffusivity: Option<&'a ArrayRef2<f64>>,
    pub(super) sinking: Option<&'a ArrayRef2<f64>>,
    pub(super) has_open_floor: bool,
    pub(super) relaxation: Option<[&'a ArrayRef2<f64>; 2]>,
    pub(super) exchange: Option<[&'a ArrayRef1<f64>; 2]>,
}

impl<'a> VerticalTerms<'a> {
    /// No terms yet, for the tracer with this index.
    pub fn new(tracer: usize) -> Self {
        Self { tracer, diffusivity: None, sinking: None, has_open_floor: false, relaxation: None, exchange: None }
    }

    /// A diffusivity of shape (columns, levels), in place of [that of the flow](super::Flow::vertical_diffusivity).
    pub fn diffusivity(mut self, diffusivity: &'a ArrayRef2<f64>) -> Self {
        self.diffusivity = Some(diffusivity);
        self
    }

    /// The speed, at least 0, at which the tracer falls through the bottom of each layer, of shape (columns, levels).
    ///
    /// It is first-order upwind. The tracer collects in the lowest wet layer, unless the [floor is open](Self::open_floor).
    /// Rounding costs ε for each layer that it passes in a step, and more than a million of the thickest are refused.
    pub fn sinking(mut self, speed: &'a ArrayRef2<f64>) -> Self {
        self.sinking = Some(speed);
        self
    }

    /// Whether what sinks out of the lowest wet layer leaves. The default is that it stays.
    pub fn open_floor(mut self, is_open: bool) -> Self {
        self.has_open_floor = is_open;
        self
    }

    /// Adds rate·(target − T) to the rate of change of T. Both have the shape (columns, levels). Decay has the target 0.
    /// For two such terms, add the rates and average the targets by them.
    pub fn relaxation(mut self, rate: &'a ArrayRef2<f64>, target: &'a ArrayRef2<f64>) -> Self {
        self.relaxation = Some([rate, target]);
        self
    }

    /// Lets velocity·(target − T) enter the top wet cell, per area and time, as in the exchange of a gas. Both have a value for
    /// each column.
    pub fn surface_exchange(mut self, velocity: &'a ArrayRef1<f64>, target: &'a ArrayRef1<f64>) -> Self {
        self.exchange = Some([velocity, target]);
        self
    }

    /// Whether they can change a column's content.
    pub(super) fn is_open(&self) -> bool {
        self.relaxation.is_some() || self.exchange.is_some() || self.sinking.is_some() && self.has_open_floor
    }

    /// The speed through the bottom of a `cell`, in a column with these `wet` levels.
    pub(super) fn speed(&self, cell: [usize; 2], wet: &Range<usize>) -> f64 {
        self.sinking.filter(|_| cell[1] + 1 < wet.end || self.has_open_floor).map_or(0.0, |speed| speed[cell])
    }

    /// The values that one cell is drawn towards.
    pub(super) fn targets(&self, column: usize, level: usize, is_top: bool) -> impl Iterator<Item = f64> {
        let inside = self.relaxation.map(|arrays| arrays.map(|array| array[[column, level]]));
        let outside = self.exchange.filter(|_| is_top).map(|arrays| arrays.map(|array| array[column]));
        inside.into_iter().chain(outside).filter(|&[rate, _]| rate > 0.0).map(|[_, target]| target)
    }

    pub(super) fn check(&self, cells: [usize; 2]) -> Result<()> {
        for array in self.diffusivity.into_iter().chain(self.sinking).chain(self.relaxation.into_iter().flatten()) {
            check_shape("an array of vertical terms (columns, levels)", array.shape(), &cells)?;
        }
        self.exchange
            .iter()
            .flatten()
            .try_for_each(|array| check_shape("a surface exchange (columns)", array.shape(), &cells[..1]))
    }
}
