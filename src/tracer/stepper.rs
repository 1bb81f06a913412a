//! The step as a whole: its storage, its passes and its halo exchanges.

use super::forcing::OpeningIndex;
use super::limiter::States;
use super::step::column::Step;
use super::step::lines::{Lanes, write, write_block};
use super::step::partition::{Partition, Rows};
use super::step::shape::Shape;
use super::step::{Pass, Worker};
use super::{Fields, Flow, Grid, Report, Settings};
use crate::error::{Error, Result, try_resize};
use crate::simd::{Buffer, LANES};
use ndarray::{ArrayRef2, ArrayRef3, ArrayView2, ArrayViewMut2, s};

/// A partition is not worth a thread, or its scratch, for fewer values or columns than these.
const LEAST_VALUES: usize = 8192;
const LEAST_COLUMNS: usize = 64;
/// More partitions than threads even out the cost of convecting regions.
const PARTITIONS_PER_THREAD: usize = 8;

/// An error from the host's halo exchange.
pub type HostError = Box<dyn std::error::Error + Send + Sync>;

/// Advances tracers on one [`Grid`].
///
/// Columns run on the current rayon pool, with the same bits for any number of threads. A step allocates only
/// if a column needs more room than before.
#[derive(Clone, Debug)]
pub struct Stepper {
    grid: Grid,
    settings: Settings,
    shape: Shape,
    /// A row for each column, with its tracers and then its thickness. A predicted row may also have the limiter's T̃.
    old: Buffer,
    predicted: Buffer,
    /// The limiter's shares, or else R(T). The other is empty.
    shares: Buffer,
    first_inflow: Buffer,
    w: Buffer,
    added: Vec<f64>,
    openings: OpeningIndex,
    workers: Vec<Worker>,
    is_interrupted: bool,
}

impl Stepper {
    /// A stepper for `tracers` tracers.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for no tracers or a bad setting, and [`Error::OutOfMemory`].
    pub fn new(grid: Grid, tracers: usize, settings: &Settings) -> Result<Self> {
        settings.check()?;
        if tracers == 0 {
            return Err(Error::invalid("the number of tracers", 0, "at least 1"));
        }
        let shape = Shape::new(tracers, &grid);
        let row = shape.block.saturating_add(shape.line);
        let rows = |len: usize| Buffer::zeros(grid.columns().saturating_mul(len));
        let mut added = Vec::new();
        try_resize(&mut added, grid.owned_columns().saturating_mul(tracers), 0.0)?;
        Ok(Self {
            settings: settings.clone(),
            shape,
            old: rows(row)?,
            predicted: rows(row)?,
            shares: rows(if settings.limiter { shape.quarter_block() } else { 0 })?,
            first_inflow: rows(if settings.limiter { 0 } else { shape.block })?,
            w: Buffer::zeros(grid.owned_columns() * shape.line)?,
            added,
            openings: OpeningIndex::default(),
            workers: Vec::new(),
            is_interrupted: false,
            grid,
        })
    }

    /// The grid.
    pub fn grid(&self) -> &Grid {
        &self.grid
    }

    /// The w of the last step, at the top of each wet cell, of shape (owned columns, levels).
    /// A step that fails leaves it meaningless.
    pub fn vertical_velocity(&self) -> ArrayView2<'_, f64> {
        let lines = ArrayView2::from_shape((self.grid.owned_columns(), self.grid.stride()), self.w.as_flattened());
        lines.expect("w has a line for each owned column").slice_move(s![.., ..self.grid.levels()])
    }

    /// The content that sources, openings, the surface and vertical terms added in the last step, of shape (owned columns, tracers).
    /// Its sum over the columns is the change in [`Grid::content`]. A step that fails leaves it meaningless.
    pub fn added_content(&self) -> ArrayView2<'_, f64> {
        ArrayView2::from_shape((self.grid.owned_columns(), self.shape.tracers), &self.added)
            .expect("each owned column has its row")
    }

    /// Advances `tracers`, of shape (columns, tracers, levels), and `thickness`, of shape (columns, levels).
    ///
    /// Cells that are not wet are neither read nor changed. Any strides work; contiguous levels are the fastest.
    ///
    /// # Errors
    /// On every error both arrays are as they were, and no φ stays frozen.
    /// - [`Error::InvalidCell`] for a value that is not finite, a thickness that is not positive before or
    ///   after the step, a negative diffusivity, speed or rate, an opening in a dry cell, or, with the limiter, a horizontal CFL number above 1.
    /// - [`Error::Shape`], [`Error::InvalidColumn`] for broken connectivity, and [`Error::InvalidArgument`]
    ///   for `dt` or a grid that has a halo.
    /// - [`Error::InItem`] with the column whose φ failed, and whatever the [`Horizontal`](super::Horizontal) returns.
    #[inline]
    pub fn step(
        &mut self,
        tracers: &mut ArrayRef3<f64>,
        thickness: &mut ArrayRef2<f64>,
        flow: &Flow<'_>,
    ) -> Result<Report> {
        if self.grid.owned_columns() < self.grid.columns() {
            return Err(Error::invalid(
                "the halo exchange",
                "missing",
                "passed to `step_with_halo` on a grid with a halo",
            ));
        }
        self.step_with_halo(tracers, thickness, flow, |_| Ok(()))
    }

    /// Like [`step`](Self::step), on one rank of a distributed model. The arrays cover the owned columns only.
    ///
    /// `exchange` gets a standard-layout array with a row for each column of the grid. It must copy each halo row,
    /// bit for bit, from the rank that owns the column. A step calls it twice, or three times with the limiter.
    ///
    /// A rank that fails returns at once and skips the remaining exchanges, so the host must then stop the others.
    ///
    /// # Errors
    /// Those of `step`, [`Error::HaloTooNarrow`], [`Error::InvalidColumn`] for a halo row that was not filled, and
    /// [`Error::External`] with the error of `exchange`.
    pub fn step_with_halo(
        &mut self,
        tracers: &mut ArrayRef3<f64>,
        thickness: &mut ArrayRef2<f64>,
        flow: &Flow<'_>,
        mut exchange: impl FnMut(&mut ArrayRef2<f64>) -> Result<(), HostError>,
    ) -> Result<Report> {
        self.advance(tracers, thickness, flow, &mut |rows| exchange(rows).map_err(Error::External))
    }

    #[inline]
    fn advance(
        &mut self,
        tracers: &mut ArrayRef3<f64>,
        thickness: &mut ArrayRef2<f64>,
        flow: &Flow<'_>,
        exchange: &mut dyn FnMut(&mut ArrayRef2<f64>) -> Result<()>,
    ) -> Result<Report> {
        let grid = &self.grid;
        let shape = self.shape;
        grid.check_state(shape.tracers, tracers, thickness)?;
        flow.check(grid, shape.tracers)?;
        self.openings.set(flow.openings, grid, shape.tracers)?;
        resize_team(&mut self.workers, grid, shape, &self.settings)?;
        // How far a failed step got depends on the threads, so none of what it froze may stay.
        if std::mem::replace(&mut self.is_interrupted, true) {
            self.workers.iter_mut().for_each(|worker| worker.stages.propagator.thaw());
        }
        // Without sources T̃ is the old state. But another rank may have some.
        let carries = self.settings.limiter && (flow.sources.is_some() || grid.owned_columns() < grid.columns());
        if carries && self.predicted.len() == self.old.len() {
            self.predicted = Buffer::default();
        }
        if self.predicted.is_empty() {
            self.predicted = Buffer::zeros(self.old.len() + grid.columns() * shape.block)?;
        }
        let step = Step { grid, flow, settings: &self.settings, openings: &self.openings, shape };
        let mut state = Restorer { grid, tracers, thickness, backup: None };
        let mut run = |pass: Pass<'_>, state: &mut Restorer<'_>, output: &mut Lanes| {
            let partition = Partition {
                columns: 0..grid.owned_columns(),
                tracers: state.tracers.view_mut(),
                thickness: state.thickness.view_mut(),
                output: Rows::new(output, grid.columns()),
                first_inflow: Rows::new(&mut self.first_inflow, grid.columns()),
                w: Rows::new(&mut self.w, grid.owned_columns()),
                added: Rows::new(&mut self.added, grid.owned_columns()),
            };
            partition.share(&mut self.workers, &|partition, worker| worker.run(&step, pass, partition))
        };

        run(Pass::Load, &mut state, &mut self.old)?;
        fill_halo(grid, &mut self.old, exchange)?;
        let old = fields(grid, shape, &self.old, 0);
        let report = run(Pass::Predict(&old), &mut state, &mut self.predicted)?;
        fill_halo(grid, &mut self.predicted, exchange)?;
        let carried = if carries { fields(grid, shape, &self.predicted, shape.block + shape.line) } else { old };
        let states = States { old, predicted: fields(grid, shape, &self.predicted, 0), carried };
        if self.settings.limiter {
            run(Pass::Measure(&states), &mut state, &mut self.shares)?;
            fill_halo(grid, &mut self.shares, exchange)?;
        }
        state.backup = Some(old);
        run(Pass::Correct(&states, &self.shares), &mut state, &mut [])?;
        state.backup = None;
        self.is_interrupted = false;
        Ok(report)
    }
}

/// Marks each halo row with a NaN first, so that one which the host forgets does not pass for data.
fn fill_halo(
    grid: &Grid,
    lanes: &mut Lanes,
    exchange: &mut dyn FnMut(&mut ArrayRef2<f64>) -> Result<()>,
) -> Result<()> {
    let shape = (grid.columns(), LANES * lanes.len() / grid.columns().max(1));
    let mut rows = ArrayViewMut2::from_shape(shape, lanes.as_flattened_mut()).expect("each column has its row");
    let mut marks = (grid.owned_columns()..grid.columns())
        .filter(|&column| !grid.wet()[column].is_empty())
        .map(|column| [column, 0]);
    marks.clone().for_each(|mark| rows[mark] = f64::NAN);
    exchange(&mut rows)?;
    match marks.find(|&mark| rows[mark].is_nan()) {
        Some([column, _]) => {
            Err(Error::InvalidColumn { column, reason: "is in the halo, but the exchange did not fill it" })
        }
        None => Ok(()),
    }
}

/// The tracers that start at `first` in each row of `state`.
fn fields<'a>(grid: &'a Grid, shape: Shape, state: &'a Lanes, first: usize) -> Fields<'a> {
    let row = state.len() / grid.columns().max(1);
    let [tracers, thickness] = [first, shape.block].map(|start| state.get(start..).unwrap_or_default());
    Fields { grid, shape, tracers: (tracers, row), thickness: (thickness, row) }
}

/// Each worker always gets the same columns, so its scratch is warm after one step.
fn resize_team(workers: &mut Vec<Worker>, grid: &Grid, shape: Shape, settings: &Settings) -> Result<()> {
    #[cfg(feature = "rayon")]
    let threads = rayon::current_num_threads;
    #[cfg(not(feature = "rayon"))]
    let threads = || 1;
    let columns = grid.owned_columns();
    let affordable = (columns * grid.levels() * (shape.tracers + 2) / LEAST_VALUES).min(columns / LEAST_COLUMNS);
    let count = if affordable < 2 || threads() == 1 { 1 } else { affordable.min(threads() * PARTITIONS_PER_THREAD) };
    if workers.len() != count {
        workers.clear();
        *workers = (0..count).map(|_| Worker::new(shape, columns, settings)).collect::<Result<_>>()?;
    }
    Ok(())
}

/// The last pass writes each chunk's result as it comes. This puts the old state back after an error, or a panic in the caller's code.
struct Restorer<'a> {
    grid: &'a Grid,
    tracers: &'a mut ArrayRef3<f64>,
    thickness: &'a mut ArrayRef2<f64>,
    backup: Option<Fields<'a>>,
}

impl Drop for Restorer<'_> {
    fn drop(&mut self) {
        let Some(old) = self.backup else { return };
        for (column, (tracers, wet)) in self.tracers.outer_iter_mut().zip(self.grid.wet()).enumerate() {
            write(old.thickness_lanes(column), self.thickness.row_mut(column), wet.clone());
            write_block(old.tracer_lanes(column), tracers, wet);
        }
    }
}
