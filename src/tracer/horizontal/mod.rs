//! How horizontal terms reach the stepper.

mod curvature;
mod finite_volume;
mod flux;
mod mesh;
#[cfg(feature = "mpas")]
pub mod mpas;

pub use finite_volume::FiniteVolume;
pub use mesh::{Edge, Mesh};

use super::Grid;
use super::step::lines::Lanes;
use super::step::shape::Shape;
use crate::error::{Error, Result, check_shape};
use crate::simd::LANES;
use ndarray::{ArrayRef2, ArrayRef3};
use std::ops::Range;

/// The exchange between columns, face by face. [`FiniteVolume`] is one implementation.
///
/// A face may be asked about from either side or from both, possibly on different threads and more than once.
/// The two answers must be opposite, or content is not conserved. A uniform tracer must flow in at its value
/// times the volume inflow, or constants do not stay constant. An implementation's own failures go in [`Error::External`].
pub trait Horizontal: Sync {
    /// Checks, once a step, that these terms fit the grid. The stepper itself checks that neighbours exist and
    /// name each other, and that inflows are finite.
    ///
    /// # Errors
    /// Whatever would make the other methods fail or panic.
    fn check(&self, grid: &Grid) -> Result<()>;

    /// How many edges away from a column its inflow reads values.
    fn halo_width(&self) -> usize;

    /// The column behind each face of `column`.
    fn neighbours(&self, column: usize) -> &[usize];

    /// Sets `inflow[i]` to the volume that enters through the face in unit time at level `face.levels.start + i`.
    ///
    /// # Errors
    /// Anything wrong with the data of this face.
    fn volume_inflow(&self, face: &Face, inflow: &mut [f64]) -> Result<()>;

    /// Adds the content that enters through the face in unit time, by advection and diffusion, to
    /// `inflow[tracer * stride + level]` for every tracer and each of `face.levels`. See [`Grid::stride`].
    ///
    /// # Errors
    /// Anything wrong with the data of this face.
    fn add_tracer_inflow(&self, face: &Face, fields: &Fields<'_>, inflow: &mut [f64]) -> Result<()>;

    /// Adds the inflow of both `stages`. The stepper does not need this, so the default, which asks for each in turn, will do.
    ///
    /// # Errors
    /// Those of [`add_tracer_inflow`](Self::add_tracer_inflow).
    fn add_inflow_of_both(&self, face: &Face, stages: [&Fields<'_>; 2], inflow: &mut [f64]) -> Result<()> {
        stages.into_iter().try_for_each(|fields| self.add_tracer_inflow(face, fields, inflow))
    }

    /// The face's largest diffusivity times its length over the distance across it. Like the methods after it, this serves
    /// only the [report](super::Report::stability). The default is 0.
    fn mixing(&self, _face: &Face) -> f64 {
        0.0
    }

    /// The same for its least diffusivity. The default is 0.
    fn least_mixing(&self, _face: &Face) -> f64 {
        0.0
    }

    /// The share β of upwinding in third-order advection, which is 0 for centred. The default, `None`, is first-order upwinding.
    fn upwind_share(&self) -> Option<f64> {
        None
    }

    /// The levels of a face at which that upwinding acts. The others take centred values. The default is all of them.
    fn upwinded_levels(&self, face: &Face, _grid: &Grid) -> Range<usize> {
        face.levels.clone()
    }
}

/// One side of one column.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Face {
    /// The column whose inflow is wanted.
    pub column: usize,
    /// The position of this face among the column's [neighbours](Horizontal::neighbours).
    pub index: usize,
    /// The column on the other side.
    pub neighbour: usize,
    /// The levels at which both are wet. It is never empty.
    pub levels: Range<usize>,
}

impl Face {
    /// The lanes that hold its levels.
    #[inline(always)]
    pub(super) fn lanes(&self) -> Range<usize> {
        self.levels.start / LANES..self.levels.end.div_ceil(LANES)
    }
}

/// The tracers and the thickness of one stage, in all columns. Cells that are not wet hold zero.
#[derive(Clone, Copy, Debug)]
pub struct Fields<'a> {
    pub(super) grid: &'a Grid,
    pub(super) shape: Shape,
    /// Each with the lanes from one column to the next.
    pub(super) tracers: (&'a Lanes, usize),
    pub(super) thickness: (&'a Lanes, usize),
}

impl<'a> Fields<'a> {
    /// Wraps arrays of shape (columns, tracers, [stride](Grid::stride)) and (columns, stride), to evaluate
    /// horizontal terms outside a step. Cells that are not wet must hold zero.
    ///
    /// # Errors
    /// [`Error::Shape`], and [`Error::InvalidArgument`] unless both are in standard (row-major) layout.
    pub fn new(grid: &'a Grid, tracers: &'a ArrayRef3<f64>, thickness: &'a ArrayRef2<f64>) -> Result<Self> {
        check_shape("the tracers", tracers.shape(), &[grid.columns(), tracers.dim().1, grid.stride()])?;
        check_shape("the thickness", thickness.shape(), &[grid.columns(), grid.stride()])?;
        let (count, slices) = (tracers.dim().1, tracers.as_slice().zip(thickness.as_slice()));
        let (tracers, thickness) =
            slices.ok_or_else(|| Error::invalid("the layout of the fields", "strided", "standard"))?;
        let shape = Shape::new(count, grid);
        Ok(Self {
            grid,
            shape,
            tracers: (tracers.as_chunks().0, shape.block),
            thickness: (thickness.as_chunks().0, shape.line),
        })
    }

    /// The grid.
    pub fn grid(&self) -> &'a Grid {
        self.grid
    }

    /// The number of tracers.
    pub fn tracer_count(&self) -> usize {
        self.shape.tracers
    }

    /// All tracers of a column, at `[tracer * stride + level]`. Panics past the last column.
    #[inline]
    pub fn tracers(&self, column: usize) -> &'a [f64] {
        self.tracer_lanes(column).as_flattened()
    }

    /// The thickness of a column at each level. Panics past the last column.
    #[inline]
    pub fn thickness(&self, column: usize) -> &'a [f64] {
        self.thickness_lanes(column).as_flattened()
    }

    #[inline]
    pub(super) fn tracer_lanes(&self, column: usize) -> &'a Lanes {
        &self.tracers.0[column * self.tracers.1..][..self.shape.block]
    }

    #[inline]
    pub(super) fn thickness_lanes(&self, column: usize) -> &'a Lanes {
        &self.thickness.0[column * self.thickness.1..][..self.shape.line]
    }

    /// The faces of a column that have any wet level.
    ///
    /// # Errors
    /// [`Error::InvalidColumn`] if the column or a neighbour is not in the grid.
    pub fn faces(&self, horizontal: &'a dyn Horizontal, column: usize) -> Result<impl Iterator<Item = Face> + 'a> {
        check_neighbours(self.grid, horizontal, column).map(|()| faces(self.grid, horizontal, column))
    }

    /// Sets `inflow[tracer * stride + level]` to the content that enters `column` through all its faces in unit time.
    /// `horizontal` must have passed its [`check`](Horizontal::check).
    ///
    /// # Errors
    /// [`Error::Shape`] for the length of `inflow`, and those of [`faces`](Self::faces) and of `horizontal`.
    pub fn tracer_inflow(&self, horizontal: &dyn Horizontal, column: usize, inflow: &mut [f64]) -> Result<()> {
        check_shape("the inflow", &[inflow.len()], &[self.shape.block * LANES])?;
        let mut faces = self.faces(horizontal, column)?;
        inflow.fill(0.0);
        faces.try_for_each(|face| horizontal.add_tracer_inflow(&face, self, inflow))
    }
}

pub(super) fn check_neighbours(grid: &Grid, horizontal: &dyn Horizontal, column: usize) -> Result<()> {
    if column < grid.columns()
        && horizontal.neighbours(column).iter().all(|&other| other < grid.columns() && other != column)
    {
        return Ok(());
    }
    Err(Error::InvalidColumn { column, reason: "is its own neighbour, or it or a neighbour is outside the grid" })
}

/// The faces of a checked column that have any wet level.
#[inline]
pub(super) fn faces<'a>(
    grid: &'a Grid,
    horizontal: &'a dyn Horizontal,
    column: usize,
) -> impl Iterator<Item = Face> + 'a {
    let face = move |(index, &neighbour): (usize, &usize)| Face {
        column,
        index,
        neighbour,
        levels: grid.wet_within(neighbour, &grid.wet()[column]),
    };
    horizontal.neighbours(column).iter().enumerate().map(face).filter(|face| !face.levels.is_empty())
}
