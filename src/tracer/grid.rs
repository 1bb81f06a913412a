//! The columns of an ocean, and which of their cells are wet.

use crate::error::{Error, Result, check_positive, check_shape, try_resize};
use ndarray::{Array1, ArrayRef2, ArrayRef3};
use std::ops::Range;

/// The most levels in a column.
pub const MAX_LEVELS: usize = 4096;

/// Columns with an area and a range of wet levels, which count from 0 at the top.
///
/// On one rank of a distributed model the owned columns come first, and the halo after them.
#[derive(Clone, Debug, PartialEq)]
pub struct Grid {
    levels: usize,
    areas: Vec<f64>,
    wet: Vec<Range<usize>>,
    owned: usize,
    halo_width: usize,
}

impl Grid {
    /// One column for each `(area, wet levels)`. An empty range such as `0..0` is land.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] unless `levels` is from 1 to [`MAX_LEVELS`], and [`Error::InvalidColumn`]
    /// for a range outside the levels or a wet column whose area is not positive and finite.
    pub fn new(levels: usize, columns: impl IntoIterator<Item = (f64, Range<usize>)>) -> Result<Self> {
        if !(1..=MAX_LEVELS).contains(&levels) {
            return Err(Error::invalid("the number of levels", levels, "from 1 to 4096"));
        }
        let (areas, wet): (Vec<f64>, Vec<Range<usize>>) = columns.into_iter().unzip();
        for (column, (area, range)) in areas.iter().zip(&wet).enumerate() {
            if range.start > range.end || range.end > levels {
                return Err(Error::InvalidColumn {
                    column,
                    reason: "has wet levels that are reversed or below the last level",
                });
            }
            if !(range.is_empty() || area.is_normal() && *area > 0.0) {
                return Err(Error::InvalidColumn { column, reason: "has an area that is not positive and finite" });
            }
        }
        Ok(Self { levels, owned: areas.len(), areas, wet, halo_width: 0 })
    }

    /// `columns` columns of one area that are wet throughout.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for `levels` or `area`, and [`Error::OutOfMemory`].
    pub fn uniform(columns: usize, levels: usize, area: f64) -> Result<Self> {
        check_positive("area", area)?;
        let mut all = Vec::new();
        try_resize(&mut all, columns, (area, 0..levels))?;
        Self::new(levels, all)
    }

    /// Marks all columns after the first `owned` as a halo that reaches `width` edges out from the owned ones.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if there are fewer columns than `owned`.
    pub fn with_halo(mut self, owned: usize, width: usize) -> Result<Self> {
        if owned > self.columns() {
            return Err(Error::invalid("owned", owned, "at most the number of columns"));
        }
        self.owned = owned;
        self.halo_width = width;
        Ok(self)
    }

    /// The number of columns, the halo included.
    pub fn columns(&self) -> usize {
        self.areas.len()
    }

    /// The number of columns that are not halo.
    pub fn owned_columns(&self) -> usize {
        self.owned
    }

    /// The number of levels, wet or not.
    pub fn levels(&self) -> usize {
        self.levels
    }

    /// The distance from one tracer to the next in [`Fields`](super::Fields): the levels, padded for SIMD.
    pub fn stride(&self) -> usize {
        self.levels.next_multiple_of(crate::simd::LANES)
    }

    /// The area of each column.
    pub fn areas(&self) -> &[f64] {
        &self.areas
    }

    /// The wet levels of each column.
    pub fn wet(&self) -> &[Range<usize>] {
        &self.wet
    }

    /// Σ area·thickness·tracer over the wet, owned cells, for each tracer, by compensated summation.
    ///
    /// # Errors
    /// [`Error::Shape`] unless the arrays are (owned columns, tracers, levels) and (owned columns, levels).
    pub fn content(&self, tracers: &ArrayRef3<f64>, thickness: &ArrayRef2<f64>) -> Result<Array1<f64>> {
        self.check_state(tracers.dim().1, tracers, thickness)?;
        let content = |tracer: usize| {
            let (mut sum, mut lost) = (0.0f64, 0.0);
            for column in 0..self.owned {
                for level in self.wet[column].clone() {
                    let term = self.areas[column] * thickness[[column, level]] * tracers[[column, tracer, level]];
                    let next = sum + term;
                    lost += if sum.abs() >= term.abs() { (sum - next) + term } else { (term - next) + sum };
                    sum = next;
                }
            }
            sum + lost
        };
        Ok((0..tracers.dim().1).map(content).collect())
    }

    pub(super) fn check_state(&self, count: usize, tracers: &ArrayRef3<f64>, thickness: &ArrayRef2<f64>) -> Result<()> {
        check_shape("the tracer array (columns, tracers, levels)", tracers.shape(), &[self.owned, count, self.levels])?;
        check_shape("the thickness (columns, levels)", thickness.shape(), &[self.owned, self.levels])
    }

    pub(super) fn check_halo(&self, needed: usize) -> Result<()> {
        if self.owned < self.columns() && self.halo_width < needed {
            return Err(Error::HaloTooNarrow { width: self.halo_width, needed });
        }
        Ok(())
    }

    /// The part of `levels` in which `column` is wet. If there is none, it is empty and still inside `levels`.
    #[inline]
    pub(super) fn wet_within(&self, column: usize, levels: &Range<usize>) -> Range<usize> {
        let start = self.wet[column].start.max(levels.start).min(levels.end);
        start..self.wet[column].end.max(start).min(levels.end)
    }
}
