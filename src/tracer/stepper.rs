//! The step as a whole: its storage, its passes and its halo exchanges.

use super::buffer::Buffer;
use super::lines::write;
use super::propagator::Propagator;
use super::share::{Pass, Share, Worker};
use super::{Fields, Flow, Grid, Report, Settings};
use crate::combination::try_zeros_block;
use crate::error::{Error, Result};
use ndarray::{Array2, ArrayRef2, ArrayRef3, ArrayView2, ArrayViewMut2, Order, s};

/// A thread is not worth waking for fewer values than this.
const VALUES_PER_RUN: usize = 8192;
/// More runs than threads even out the cost of convecting regions.
const RUNS_PER_THREAD: usize = 16;
/// Propagators are kept between the stages in a quarter of the state's size, or in this many bytes.
const LEAST_BUDGET: usize = 4 << 20;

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
    /// The old and the predicted state. Each column's row holds its tracers and then its thickness.
    states: [Buffer; 2],
    /// The limiter's shares; no entries without it.
    shares: Buffer,
    w: Buffer,
    added: Array2<f64>,
    propagators: Vec<Option<Box<Propagator>>>,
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
        let (columns, block) = (grid.columns(), tracers.saturating_mul(grid.stride()));
        let state = || Buffer::zeros(columns.saturating_mul(block.saturating_add(grid.stride())));
        Ok(Self {
            settings: settings.clone(),
            states: [state()?, state()?],
            shares: Buffer::zeros(if settings.limiter { columns.saturating_mul(block) } else { 0 })?,
            w: Buffer::zeros(grid.owned_columns() * grid.stride())?,
            added: try_zeros_block((grid.owned_columns(), tracers), Order::C)?,
            propagators: vec![None; grid.owned_columns()],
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
        let lines = ArrayView2::from_shape((self.grid.owned_columns(), self.grid.stride()), &self.w);
        lines.expect("w has a line for each owned column").slice_move(s![.., ..self.grid.levels()])
    }

    /// The content that sources and the surface added in the last step, of shape (owned columns, tracers).
    /// Its sum over the columns is the change in [`Grid::content`]. A step that fails leaves it meaningless.
    pub fn added_content(&self) -> ArrayView2<'_, f64> {
        self.added.view()
    }

    /// Advances `tracers`, of shape (columns, tracers, levels), and `thickness`, of shape (columns, levels).
    ///
    /// Cells that are not wet are neither read nor changed. Any strides work; contiguous levels are the fastest.
    ///
    /// # Errors
    /// On every error both arrays are as they were, and no φ stays frozen.
    /// - [`Error::InvalidCell`] for a value that is not finite, a thickness that is not positive before or
    ///   after the step, a negative diffusivity, or, with the limiter, a horizontal CFL number above 1.
    /// - [`Error::Shape`], [`Error::InvalidColumn`] for broken connectivity, and [`Error::InvalidArgument`]
    ///   for `dt` or a grid that has a halo.
    /// - [`Error::InItem`] with the column whose φ failed, and whatever the [`Horizontal`](super::Horizontal) returns.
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

    fn advance(
        &mut self,
        tracers: &mut ArrayRef3<f64>,
        thickness: &mut ArrayRef2<f64>,
        flow: &Flow<'_>,
        exchange: &mut dyn FnMut(&mut ArrayRef2<f64>) -> Result<()>,
    ) -> Result<Report> {
        let (grid, settings, count) = (&self.grid, &self.settings, self.added.ncols());
        grid.check_state(count, tracers, thickness)?;
        flow.check(grid, count)?;
        hire(&mut self.workers, grid, count, settings)?;
        // How far a failed step got depends on the threads, so none of what it froze may stay.
        if std::mem::replace(&mut self.is_interrupted, true) {
            self.propagators.fill(None);
        }
        let budget = if settings.frozen_steps > 1 {
            usize::MAX
        } else {
            (2 * tracers.len()).max(LEAST_BUDGET) / self.workers.len()
        };
        let mut state = Restorer { grid, tracers, thickness, backup: None };
        let mut run = |pass: Pass<'_>, state: &mut Restorer<'_>, output: &mut [f64]| {
            let share = Share {
                grid,
                flow,
                settings,
                first: 0,
                tracers: state.tracers.view_mut(),
                thickness: state.thickness.view_mut(),
                output: rows(grid, output, grid.owned_columns())?,
                w: &mut self.w,
                added: self.added.as_slice_mut().unwrap_or_default(),
                propagators: &mut self.propagators,
            };
            share.run(pass, &mut self.workers)
        };

        let [old, predicted] = &mut self.states;
        run(Pass::Load, &mut state, old)?;
        fill_halo(grid, old, exchange)?;
        let old = fields(grid, count, old);
        state.backup = Some(old);
        let report = run(Pass::Predict(&old, budget), &mut state, predicted)?;
        fill_halo(grid, predicted, exchange)?;
        let stages = [old, fields(grid, count, predicted)];
        run(Pass::Correct(&stages), &mut state, &mut self.shares)?;
        if settings.limiter {
            fill_halo(grid, &mut self.shares, exchange)?;
            run(Pass::Limit(&stages, &self.shares), &mut state, &mut [])?;
        }
        (state.backup, self.is_interrupted) = (None, false);
        Ok(report)
    }
}

/// The first `count` rows of a buffer that has one for each column of the grid.
fn rows<'a>(grid: &Grid, values: &'a mut [f64], count: usize) -> Result<ArrayViewMut2<'a, f64>> {
    let len = values.len() / grid.columns().max(1);
    ArrayViewMut2::from_shape((count, len), &mut values[..count * len])
        .map_err(|_| Error::OutOfMemory { bytes: usize::MAX })
}

/// Marks each halo row with a NaN first, so that one which the host forgets does not pass for data.
fn fill_halo(
    grid: &Grid,
    values: &mut [f64],
    exchange: &mut dyn FnMut(&mut ArrayRef2<f64>) -> Result<()>,
) -> Result<()> {
    let mut rows = rows(grid, values, grid.columns())?;
    let wet_halo = grid.wet().iter().enumerate().skip(grid.owned_columns()).filter(|(_, wet)| !wet.is_empty());
    let mut marks = wet_halo.map(|(column, wet)| [column, wet.start]);
    marks.clone().for_each(|mark| rows[mark] = f64::NAN);
    exchange(&mut rows)?;
    match marks.find(|&mark| rows[mark].is_nan()) {
        Some([column, _]) => {
            Err(Error::InvalidColumn { column, reason: "is in the halo, but the exchange did not fill it" })
        }
        None => Ok(()),
    }
}

fn fields<'a>(grid: &'a Grid, count: usize, state: &'a [f64]) -> Fields<'a> {
    let row = (count + 1) * grid.stride();
    Fields {
        grid,
        count,
        tracers: (state, row),
        thickness: (state.get(count * grid.stride()..).unwrap_or_default(), row),
    }
}

/// Sizes the team. Each worker always gets the same columns, so its scratch is warm after one step.
fn hire(workers: &mut Vec<Worker>, grid: &Grid, tracers: usize, settings: &Settings) -> Result<()> {
    #[cfg(feature = "rayon")]
    let threads = rayon::current_num_threads;
    #[cfg(not(feature = "rayon"))]
    let threads = || 1;
    let affordable = (grid.owned_columns() * grid.levels() * (tracers + 2) / VALUES_PER_RUN).min(grid.owned_columns());
    let runs = if affordable < 2 || threads() == 1 { 1 } else { affordable.min(threads() * RUNS_PER_THREAD) };
    workers.truncate(runs);
    while workers.len() < runs {
        workers.push(Worker::new(grid, tracers, settings)?);
    }
    Ok(())
}

/// The passes work in the caller's arrays. This puts the old state back after an error, or a panic in the caller's code.
struct Restorer<'a> {
    grid: &'a Grid,
    tracers: &'a mut ArrayRef3<f64>,
    thickness: &'a mut ArrayRef2<f64>,
    backup: Option<Fields<'a>>,
}

impl Drop for Restorer<'_> {
    fn drop(&mut self) {
        let Some(old) = self.backup else { return };
        for (column, (mut tracers, wet)) in self.tracers.outer_iter_mut().zip(self.grid.wet()).enumerate() {
            write(old.thickness(column), self.thickness.row_mut(column), wet.clone());
            for (values, target) in old.tracers(column).chunks_exact(self.grid.stride()).zip(tracers.rows_mut()) {
                write(values, target, wet.clone());
            }
        }
    }
}
