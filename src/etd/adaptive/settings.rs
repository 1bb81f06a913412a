//! What a caller may fix, and what is reported back.

use crate::error::{Error, Result, check_finite, check_positive, check_shape};
use crate::scalar::Scalar;

/// A relative tolerance must be at least this many times ε. Tuned.
const TIGHTEST_SOLVER_TOLERANCE: f64 = 4.0;

/// Settings of a [`Solver`](super::Solver). They are checked when the solver starts.
///
/// Each step keeps the estimated error of every component y_i below its absolute tolerance plus the relative tolerance
/// times |y_i|. The errors of the steps add up, and then grow or decay like any perturbation of the solution.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct SolverSettings {
    pub(super) relative_tolerance: f64,
    pub(super) absolute_tolerance: f64,
    pub(super) absolute_tolerances: Option<Vec<f64>>,
    pub(super) first_step: Option<f64>,
    pub(super) max_step: Option<f64>,
    pub(super) step_limit: usize,
    pub(super) non_negative: bool,
    /// They are in rising order.
    pub(super) stop_times: Vec<f64>,
}

impl Default for SolverSettings {
    fn default() -> Self {
        Self {
            relative_tolerance: 1e-6,
            absolute_tolerance: 1e-6,
            absolute_tolerances: None,
            first_step: None,
            max_step: None,
            step_limit: 500_000,
            non_negative: false,
            stop_times: Vec::new(),
        }
    }
}

impl SolverSettings {
    /// Sets both the relative and the absolute tolerance. The default is 1e-6.
    pub fn tolerance(self, tolerance: f64) -> Self {
        self.relative_tolerance(tolerance).absolute_tolerance(tolerance)
    }

    /// The relative tolerance, from 4 times the scalar type's ε to below 1.
    #[doc(alias("rtol", "reltol"))]
    pub fn relative_tolerance(mut self, tolerance: f64) -> Self {
        self.relative_tolerance = tolerance;
        self
    }

    /// One positive absolute tolerance for all components.
    #[doc(alias("atol", "abstol"))]
    pub fn absolute_tolerance(mut self, tolerance: f64) -> Self {
        self.absolute_tolerance = tolerance;
        self.absolute_tolerances = None;
        self
    }

    /// A positive absolute tolerance for each component.
    pub fn absolute_tolerances(mut self, tolerances: impl IntoIterator<Item = f64>) -> Self {
        self.absolute_tolerances = Some(tolerances.into_iter().collect());
        self
    }

    /// The length of the first step that is tried. By default it comes from the size of the right-hand side.
    pub fn first_step(mut self, length: f64) -> Self {
        self.first_step = Some(length);
        self
    }

    /// The longest step. Set it, or the [`stop_times`](Self::stop_times), if the forcing has pulses shorter than a fiftieth of the
    /// whole time.
    pub fn max_step(mut self, length: f64) -> Self {
        self.max_step = Some(length);
        self
    }

    /// The most steps from a start, rejected ones included. The default is 500,000.
    pub fn step_limit(mut self, count: usize) -> Self {
        self.step_limit = count;
        self
    }

    /// Keeps every component at or above zero, as concentrations should be. The state must be real, and must start there.
    ///
    /// F is then never evaluated at a negative state. A component that has reached zero stays there for as long as F would lower
    /// it. Raising a component to zero changes a conserved sum, by at most a tenth of that component's tolerance in each step.
    ///
    /// ```
    /// use phiband::{etd, ndarray::array};
    ///
    /// // A tank drains by Torricelli's law, and is empty from t = 2 on.
    /// let mut solver = etd::Solver::<f64>::new([0, 0], &etd::SolverSettings::default().non_negative(true));
    /// let y = solver.solve(|_, y, f| Ok(f[0] = -y[0].sqrt()), &array![1.0], &[0.0, 1.0, 3.0])?;
    /// assert!((y[[0, 1]] - 0.25).abs() < 1e-5 && (0.0..1e-6).contains(&y[[0, 2]]));
    /// # Ok::<(), phiband::Error>(())
    /// ```
    #[doc(alias("NonNegative", "positivity"))]
    pub fn non_negative(mut self, is_non_negative: bool) -> Self {
        self.non_negative = is_non_negative;
        self
    }

    /// The times at which F jumps or has a kink. A step ends at each of them, and the method then starts afresh.
    ///
    /// They may come in any order, and those outside the interval have no effect. F is evaluated just before and just after
    /// such a time, so it does not matter which side's value F has at that time itself.
    ///
    /// ```
    /// use phiband::{etd, ndarray::array};
    ///
    /// // A short infusion, which long steps could leap over.
    /// let mut solver = etd::Solver::new([0, 0], &etd::SolverSettings::default().stop_times([5.0, 5.01]));
    /// let infuse = |t, _: &_, f: &mut phiband::ndarray::ArrayRef1<f64>| Ok(f[0] = f64::from((5.0..5.01).contains(&t)));
    /// let y = solver.solve(infuse, &array![0.0], &[0.0, 1000.0])?;
    /// assert!((y[[0, 1]] - 0.01).abs() < 1e-12);
    /// # Ok::<(), phiband::Error>(())
    /// ```
    #[doc(alias("tstops", "tcrit", "discontinuities"))]
    pub fn stop_times(mut self, times: impl IntoIterator<Item = f64>) -> Self {
        self.stop_times = times.into_iter().collect();
        self.stop_times.sort_unstable_by(f64::total_cmp);
        self
    }

    pub(super) fn check<T: Scalar>(&self, n: usize) -> Result<()> {
        self.stop_times.iter().try_for_each(|&time| check_finite("stop_times", time))?;
        if self.non_negative && T::IS_COMPLEX {
            return Err(Error::invalid("non_negative", true, "false for a complex state"));
        }
        if !(TIGHTEST_SOLVER_TOLERANCE * T::PRECISION..1.0).contains(&self.relative_tolerance) {
            let expected =
                if T::IS_SINGLE { "from 4.8e-7 to below 1 in single precision" } else { "from 8.9e-16 to below 1" };
            return Err(Error::invalid("tolerance", self.relative_tolerance, expected));
        }
        match &self.absolute_tolerances {
            None => check_positive("absolute_tolerance", self.absolute_tolerance)?,
            Some(tolerances) => {
                check_shape("absolute_tolerances", &[tolerances.len()], &[n])?;
                for (index, &tolerance) in tolerances.iter().enumerate() {
                    check_positive("its absolute tolerance", tolerance)
                        .map_err(|error| error.within("component", index))?;
                }
            }
        }
        self.first_step.map_or(Ok(()), |length| check_positive("first_step", length))?;
        self.max_step.map_or(Ok(()), |length| check_positive("max_step", length))
    }
}

/// What a [`Solver`](super::Solver) has done since its start.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct SolverReport {
    /// Steps that were accepted.
    pub steps: usize,
    /// Steps that were tried again, for their error or for a failure.
    pub rejections: usize,
    /// Calls of the right-hand side, those for differences included.
    pub evaluations: usize,
    /// Jacobians, by differences or from the caller.
    pub jacobians: usize,
    /// How often the matrix behind the φ-functions and the corrector was factored, for a new step size or Jacobian.
    pub factorisations: usize,
    /// The last accepted step. It is negative if time runs backward.
    pub last_step: f64,
    /// The order of that step, from 2 to 9.
    pub last_order: usize,
}
