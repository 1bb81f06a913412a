//! The adaptive solver, as its callers see it.

mod adams;
mod chord;
mod clock;
mod control;
mod dense;
mod differentiator;
mod equation;
mod false_stiffness;
mod history;
mod jacobian;
mod long_step;
mod lookout;
mod march;
mod series;
mod settings;
mod vector;

pub use jacobian::Jacobian;
pub use settings::{SolverReport, SolverSettings};

use super::check_entries;
use crate::banded::Bandwidths;
use crate::error::{Error, Result, check_finite, check_shape, try_resize};
use crate::number::Arithmetic;
use crate::reduction::Reordered;
use crate::scalar::Scalar;
use equation::{Equation, JacobianFn, Numbering, RhsFn};
use ndarray::{Array1, Array2, ArrayRef1, ArrayView2, ShapeBuilder, aview_mut1, aview1};
use vector::Vector;

/// A time may lie outside the last step by this many times ε·|t|, and still counts as within it. Tuned.
const INTERPOLATION_TIME_ROUNDING: f64 = 4.0;

/// Solves the stiff equation y′ = F(t, y), whose Jacobian has `[lower, upper]` diagonals below and above the main one.
///
/// `rhs(t, y, f)` sets f = F(t, y); y and f are contiguous, and `f` arrives as zeros. `y0` holds at `times[0]`, and column i of the
/// result at `times[i]`. The times may rise or fall. The tolerance is both relative and absolute. Use a [`Solver`] for other
/// settings, a Jacobian of your own, periodic problems, single steps or a report.
///
/// ```
/// use phiband::{etd, ndarray::array};
///
/// // y₀′ = −y₀ is slow, and y₁ follows y₀ a thousand times faster. The Jacobian has one diagonal below the main one.
/// let y = etd::solve(
///     |_t, y, f| {
///         f[0] = -y[0];
///         f[1] = 1000.0 * (y[0] - y[1]);
///         Ok(())
///     },
///     [1, 0],
///     &array![1.0f64, 0.0],
///     &[0.0, 1.0, 2.0],
///     1e-8,
/// )?;
/// assert!((y[[0, 2]] - f64::exp(-2.0)).abs() < 1e-6);
/// # Ok::<(), phiband::Error>(())
/// ```
///
/// # Errors
/// - [`Error::NonFinite`] for an entry of `y0` or `times`, and [`Error::InItem`] for a time that is out of order.
/// - [`Error::InvalidArgument`] for the tolerance, and [`Error::OutOfMemory`].
/// - [`Error::Stopped`] has the time that was reached, and the cause: the error of `rhs` or of φ if shorter steps did not
///   help, [`Error::StepTooSmall`] where the solution blows up, or [`Error::StepLimit`].
#[doc(alias("solve_ivp", "odeint", "ode15s"))]
pub fn solve<T: Scalar>(
    rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>) -> Result<()>,
    bandwidths: [usize; 2],
    y0: &ArrayRef1<T>,
    times: &[f64],
    tolerance: f64,
) -> Result<Array2<T>> {
    let mut solver = Solver::new(bandwidths, &SolverSettings::default().tolerance(tolerance));
    solver.solve(rhs, y0, times)?;
    let shape = (y0.len(), times.len()).f();
    Ok(Array2::from_shape_vec(shape, solver.solved).expect("every time has its column"))
}

/// An exponential Adams method of order 2 to 9 for stiff y′ = F(t, y) with a banded Jacobian. It chooses its steps, its
/// order, and when to take the Jacobian anew. A warm step allocates nothing.
///
/// ```
/// use phiband::{etd, ndarray::array};
///
/// // Van der Pol's oscillator, step by step, until it first crosses zero.
/// let mut solver = etd::Solver::new([1, 1], &etd::SolverSettings::default().tolerance(1e-8));
/// solver.start(0.0, &array![2.0, 0.0], 3000.0)?;
/// while solver.state()[0] > 0.0 {
///     solver.step(|_, y, f| {
///         f[0] = y[1];
///         f[1] = 1000.0 * (1.0 - y[0] * y[0]) * y[1] - y[0];
///         Ok(())
///     })?;
/// }
/// assert!((solver.time() - 807.08).abs() < 0.01);
/// # Ok::<(), phiband::Error>(())
/// ```
///
/// A component below its absolute tolerance is not controlled. If it is to grow from there, give it a smaller one.
///
/// Where F is almost linear in y, one step can move the state a long way. Such a step samples F on its way, at up to 50 points, and
/// at fewer if the tolerance is loose. It can miss a narrower feature that nothing leads up to, such as a sharp freezing point.
/// Use [`max_step`](SolverSettings::max_step) there.
///
/// A band that is too narrow, or a wrong Jacobian, can cost thousands of times as many steps. Their errors add up, and a Jacobian
/// that is far off ends in [`Error::StepLimit`].
/// For a complex state, differences are taken along the real axis, so a term with the conjugate of y must not be stiff.
#[derive(Clone, Debug)]
pub struct Solver<T: Scalar> {
    settings: SolverSettings,
    bandwidths: Bandwidths,
    numbering: Numbering<T>,
    /// Room for F at a second time.
    neighbour: Vector<T>,
    march: Box<march::March<T>>,
    dense: Box<dense::DenseOutput<T>>,
    /// The current state, in the caller's order.
    state: Array1<T>,
    /// The columns that `solve` has reached, one after another.
    solved: Vec<T>,
    /// The number of columns in `solved`.
    columns: usize,
}

impl<T: Scalar> Solver<T> {
    /// A solver for equations whose Jacobian has `[lower, upper]` diagonals below and above the main one.
    pub fn new([lower, upper]: [usize; 2], settings: &SolverSettings) -> Self {
        Self {
            settings: settings.clone(),
            bandwidths: Bandwidths { lower, upper },
            numbering: Numbering::default(),
            neighbour: Vector::default(),
            march: Box::default(),
            dense: Box::default(),
            state: Array1::default(0),
            solved: Vec::new(),
            columns: 0,
        }
    }

    /// A solver for periodic or scrambled equations. `pattern` has a nonzero entry wherever the Jacobian may have one.
    ///
    /// States, tolerances and the Jacobian stay in the caller's own numbering.
    pub fn reordered<U: Scalar>(pattern: &Reordered<U>, settings: &SolverSettings) -> Self {
        let mut solver = Self::new(pattern.band().bandwidths().into(), settings);
        solver.numbering.permutation.set(pattern.permutation());
        solver.march.differentiator.jacobian.rows = solver.numbering.permutation.inverse();
        solver
    }

    /// The solution at each of `times`, as columns, from `y0` at `times[0]`. See [`solve`](super::solve) for the arguments.
    ///
    /// The times do not shorten the steps, unless the equation is nearly linear. F is never evaluated beyond the last.
    ///
    /// # Errors
    /// Those of [`start`](Self::start) and [`step`](Self::step), and [`Error::InItem`] for a time that is out of order.
    /// [`solved`](Self::solved) then has the columns that were reached.
    pub fn solve(
        &mut self,
        mut rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>) -> Result<()>,
        y0: &ArrayRef1<T>,
        times: &[f64],
    ) -> Result<ArrayView2<'_, T>> {
        self.solve_with(&mut rhs, None, y0, times)
    }

    /// Like [`solve`](Self::solve), where `jacobian(t, y, j)` sets j = ∂F/∂y.
    ///
    /// # Errors
    /// Those of `solve`.
    pub fn solve_with_jacobian(
        &mut self,
        mut rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>) -> Result<()>,
        mut jacobian: impl FnMut(f64, &ArrayRef1<T>, &mut Jacobian<T>) -> Result<()>,
        y0: &ArrayRef1<T>,
        times: &[f64],
    ) -> Result<ArrayView2<'_, T>> {
        self.solve_with(&mut rhs, Some(&mut jacobian), y0, times)
    }

    /// The columns that the last [`solve`](Self::solve) reached, also if it failed.
    pub fn solved(&self) -> ArrayView2<'_, T> {
        ArrayView2::from_shape((self.state.len(), self.columns).f(), &self.solved).expect("each column is whole")
    }

    /// Gets ready to step by hand, from `y0` at the time `t` towards `end`.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for a time or a setting, [`Error::NonFinite`] for an entry of `y0`, [`Error::InItem`] for a
    /// negative one under [`non_negative`](SolverSettings::non_negative), [`Error::Shape`] if `y0`
    /// does not fit the pattern or the tolerances, and [`Error::OutOfMemory`].
    pub fn start(&mut self, t: f64, y0: &ArrayRef1<T>, end: f64) -> Result<()> {
        let n = y0.len();
        self.columns = 0;
        self.solved.clear();
        self.march.start(0.0, 0.0, &[]);
        check_finite("t", t)?;
        check_finite("the whole time", end - t)?;
        self.settings.check::<T>(n)?;
        if !self.numbering.permutation.is_identity() {
            check_shape("y0", &[n], &[self.numbering.permutation.indices().len()])?;
        }
        let adams = &mut self.march.adams;
        adams.reset(n, self.bandwidths)?;
        check_entries("y0", y0)?;
        if let Some(index) = y0.iter().position(|entry| self.settings.non_negative && entry.widen().re < 0.0) {
            return Err(Error::invalid("y0", y0[index].widen().re, "at least 0 under `non_negative`")
                .within("component", index));
        }
        self.march.differentiator.reset(n)?;
        self.numbering.reset()?;
        self.neighbour.reset(n)?;
        self.dense.result.reset(n)?;
        adams.is_non_negative = self.settings.non_negative;
        adams.relative_tolerance = self.settings.relative_tolerance;
        match &self.settings.absolute_tolerances {
            Some(tolerances) => self.numbering.gather(&aview1(tolerances), &mut adams.absolute_tolerances),
            None => adams.absolute_tolerances.entries_mut().fill(self.settings.absolute_tolerance),
        }
        // The weights are inverse tolerances, and must be finite.
        adams.absolute_tolerances.view_mut().mapv_inplace(|tolerance| tolerance.max(f64::MIN_POSITIVE));
        self.numbering.gather(y0, &mut adams.y);
        if self.state.len() != n {
            self.state = Array1::zeros(n);
        }
        self.state.assign(y0);
        self.march.start(t, end, &self.settings.stop_times);
        Ok(())
    }

    /// Takes one step, or none if the end has been reached.
    ///
    /// If `rhs` fails or gives NaN on a trial, the step shrinks.
    ///
    /// # Errors
    /// [`Error::Stopped`] has the time that was reached, and the cause: the error of `rhs` or of φ if shrinking did not help,
    /// [`Error::StepTooSmall`] where the solution blows up, or [`Error::StepLimit`]. The [`state`](Self::state) is that of this time.
    pub fn step(&mut self, mut rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>) -> Result<()>) -> Result<()> {
        self.step_with(&mut rhs, None, &[])
    }

    /// Like [`step`](Self::step), where `jacobian(t, y, j)` sets j = ∂F/∂y whenever a new one is needed.
    ///
    /// # Errors
    /// Those of `step`. A failure of `jacobian` stops the solver at once.
    pub fn step_with_jacobian(
        &mut self,
        mut rhs: impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>) -> Result<()>,
        mut jacobian: impl FnMut(f64, &ArrayRef1<T>, &mut Jacobian<T>) -> Result<()>,
    ) -> Result<()> {
        self.step_with(&mut rhs, Some(&mut jacobian), &[])
    }

    /// The time that has been reached.
    pub fn time(&self) -> f64 {
        self.march.now.t
    }

    /// The solution at the [`time`](Self::time) that has been reached.
    pub fn state(&self) -> &ArrayRef1<T> {
        &self.state
    }

    /// Whether the end has been reached.
    pub fn is_finished(&self) -> bool {
        self.march.is_finished()
    }

    /// What has been done since the start.
    pub fn report(&self) -> SolverReport {
        self.march.report
    }

    /// Sets `y` to the solution at a time `t` within the last step.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for any other time, [`Error::Shape`], and those of φ.
    pub fn interpolate(&mut self, t: f64, y: &mut ArrayRef1<T>) -> Result<()> {
        check_shape("y", y.shape(), self.state.shape())?;
        let offset = self.march.now.until(t);
        if offset == 0.0 || t == self.time() && self.march.last.is_none() {
            y.assign(&self.state);
            return Ok(());
        }
        let margin = INTERPOLATION_TIME_ROUNDING * f64::EPSILON * t.abs().max(self.time().abs());
        let is_within =
            |step: &adams::AdamsStep| (offset + 0.5 * step.h).abs() <= 0.5 * step.h.abs() + margin && t.is_finite();
        let step = self.march.last.filter(is_within).ok_or_else(|| Error::invalid("t", t, "within the last step"))?;
        self.dense.evaluate(&mut self.march.adams, step, offset.clamp((-step.h).min(0.0), (-step.h).max(0.0)))?;
        self.numbering.scatter(&self.dense.result, y);
        Ok(())
    }

    fn step_with<'a>(
        &'a mut self,
        rhs: RhsFn<'a, T>,
        jacobian_fn: Option<JacobianFn<'a, T>>,
        outputs: &[f64],
    ) -> Result<()> {
        if self.is_finished() {
            return Ok(());
        }
        let mut equation = Equation {
            rhs,
            jacobian_fn,
            numbering: &mut self.numbering,
            neighbour: &mut self.neighbour,
            is_non_negative: self.settings.non_negative,
            window: [0.0; 2],
            evaluations: 0,
        };
        let result = self.march.advance(&mut equation, &self.settings, outputs);
        equation.numbering.scatter(&self.march.adams.y, &mut self.state);
        result
    }

    fn solve_with(
        &mut self,
        rhs: RhsFn<'_, T>,
        mut jacobian_fn: Option<JacobianFn<'_, T>>,
        y0: &ArrayRef1<T>,
        times: &[f64],
    ) -> Result<ArrayView2<'_, T>> {
        self.columns = 0;
        self.solved.clear();
        let start = times.first().copied().unwrap_or(0.0);
        let end = times.last().copied().unwrap_or(0.0);
        let direction = (end - start).signum();
        check_times(times, direction)?;
        self.start(start, y0, end)?;
        let mut solved = std::mem::take(&mut self.solved);
        let result = try_resize(&mut solved, y0.len().saturating_mul(times.len()), T::zero()).and_then(|()| {
            for (index, &t) in times.iter().enumerate() {
                while self.march.now.until(t) * direction > 0.0 && !self.is_finished() {
                    self.step_with(
                        rhs,
                        jacobian_fn.as_mut().map(|jacobian_fn| &mut **jacobian_fn as JacobianFn<'_, T>),
                        &times[index..],
                    )?;
                }
                let column = &mut solved[self.columns * y0.len()..][..y0.len()];
                self.interpolate(t, &mut aview_mut1(column))?;
                self.columns += 1;
            }
            Ok(())
        });
        solved.truncate(self.columns * y0.len());
        self.solved = solved;
        result.map(|()| self.solved())
    }
}

fn check_times(times: &[f64], direction: f64) -> Result<()> {
    if let Some(index) = times.iter().position(|time| !time.is_finite()) {
        return Err(Error::non_finite("times", &[index]));
    }
    match times.windows(2).position(|pair| (pair[1] - pair[0]) * direction < 0.0) {
        Some(before) => Err(Error::invalid("t", times[before + 1], "in order from the first time to the last")
            .within("time", before + 1)),
        None => Ok(()),
    }
}
