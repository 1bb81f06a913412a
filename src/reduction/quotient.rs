//! The band of M⁻¹K, as far as it is above rounding.
//!
//! Columns that are far enough apart do not overlap, so one solve gives many. Each solve is refined with residuals in
//! double-double arithmetic, so that an ill-conditioned M costs no digits.

use crate::accuracy::growth::{HARMLESS_LOG_NORM, fill_smooth_probe, least_log_norm};
use crate::accuracy::rounding::ROUNDING_LIMIT;
use crate::action::{Settings, Workspace};
use crate::banded::{Banded, Lu, Norm};
use crate::error::{Error, Result};
use crate::number::double_double::DoubleDouble;
use crate::number::orders::INVERSE_FACTORIAL;
use crate::number::{Arithmetic, Number, max_or_nan};
use crate::scalar::Scalar;
use crate::support::limits::Limits;
use ndarray::{Array1, ArrayRef1};
use num_complex::Complex64;

/// The first guess at how far the columns of M⁻¹ reach, in bandwidths of M. It suits linear elements. Tuned.
const FIRST_INVERSE_BANDWIDTH: usize = 32;
/// A solve and its refinement take as long as so many operations, for each entry of M. Tuned.
const REFINED_SOLVE_OPERATIONS: f64 = 1000.0;
/// A column has decayed if its outermost entries are below this many times ε times its largest entry. Tuned.
const DECAYED_ENTRY: f64 = 1.0 / 8.0;
/// Refinement ends when the relative error that is left is estimated below this many times ε. Tuned.
const REFINED_ERROR: f64 = 1.0 / 64.0;
/// Refinement has stalled if a correction is above this share of the one before. Tuned.
const STALLED_REFINEMENT: f64 = 0.5;
/// A stalled refinement is accepted if its last relative correction is at most this many times ε. Tuned.
const ACCEPTED_STALL: f64 = 2.0;
/// The share of the band that is kept to see what cutting it does. Tuned.
const NARROWER_CUT: f64 = 0.8;
/// The advice when forming M⁻¹K would pass the limit on memory or work.
const QUOTIENT_LIMIT_REMEDY: &str = "M⁻¹K must be formed, so raise the limit in `action::Settings`, or use `phiband::krylov` with a closure that solves with M";

pub(super) struct Quotient<T> {
    pub matrix: Banded<T>,
    /// The relative error of its entries, which is 0 if they happen to be exact.
    pub entry_error: f64,
}

impl<T: Scalar> Quotient<T> {
    /// The band is wide enough for φ_k(tM⁻¹K), for this k and those above it.
    pub fn new(mass: &Banded<T>, stiffness: &Banded<T>, k: usize, t: f64, limits: Limits) -> Result<Self> {
        let n = mass.size();
        let mass_bandwidth = mass.occupied_band().reach();
        let mut reach = stiffness.occupied_band().reach() + FIRST_INVERSE_BANDWIDTH * mass_bandwidth;
        let mut work = 4.0 * n as f64 * (mass_bandwidth as f64).powi(2);
        let mut solver = None;
        loop {
            let width = 2 * reach.min(n) + 1;
            work += REFINED_SOLVE_OPERATIONS * n.min(width) as f64 * n as f64 * (2 * mass_bandwidth + 1) as f64;
            let within_limits =
                limits.check_memory(n.saturating_mul(width * size_of::<T>())).and(limits.check_work(work));
            within_limits.map_err(|error| error.with_limit_remedy(QUOTIENT_LIMIT_REMEDY))?;
            let solver = match &mut solver {
                Some(solver) => solver,
                None => solver.insert(RefinedSolver::new(mass)?),
            };
            if let Some(quotient) = Self::within(reach, stiffness, solver)?
                && (mass_bandwidth == 0 || reach + 1 >= n || quotient.is_cut_harmless(k, t, limits)?)
            {
                return Ok(quotient);
            }
            reach *= 2;
        }
    }

    /// Whether the entries beyond the band stay below rounding in φ_k too. A hump of exp(sA) can amplify them without bound.
    ///
    /// Their effect falls geometrically with the width of the band. So the effect of a narrower cut, which a probe shows, tells
    /// that of the real one.
    fn is_cut_harmless(&self, k: usize, t: f64, limits: Limits) -> Result<bool> {
        let matrix = &self.matrix;
        if least_log_norm(matrix.occupied_band(), t) <= HARMLESS_LOG_NORM {
            return Ok(true);
        }
        let reach = (NARROWER_CUT * matrix.bandwidths().lower as f64) as usize;
        let mut narrower = Banded::zeros(matrix.size(), reach, reach)?;
        let kept = matrix.entries().filter(|(row, column, _)| row.abs_diff(*column) <= reach);
        kept.for_each(|(row, column, entry)| narrower[(row, column)] = entry);
        let mut probe = vec![T::zero(); matrix.size()];
        fill_smooth_probe(&mut probe);
        let probe = Array1::from(probe);
        let settings = Settings::default().memory_limit(limits.memory).work_limit(limits.work);
        let image = |matrix: &Banded<T>| {
            let mut image = probe.clone();
            Workspace::new().apply(k, t, matrix, &probe, &mut image, &settings).map(|_| image)
        };
        let (exact, cut) = match (image(matrix), image(&narrower)) {
            (Ok(exact), Ok(cut)) => (exact, cut),
            // A result that overflows or is lost is refused when it is computed.
            (Err(Error::Overflow { .. } | Error::PrecisionLost { .. }), Err(_)) => return Ok(true),
            (Err(Error::Overflow { .. } | Error::PrecisionLost { .. }), _) | (Ok(_), Err(_)) => return Ok(false),
            (Err(error), _) => return Err(error),
        };
        let size = |vector: &Array1<T>| vector.iter().map(|entry| entry.magnitude()).fold(0.0, max_or_nan);
        let difference = size(&(&exact - &cut)) / size(&exact).max(INVERSE_FACTORIAL[k]);
        Ok(difference.powf(1.0 / NARROWER_CUT) <= T::PRECISION * (1.0 + t.abs() * matrix.norm(Norm::Infinity)))
    }

    /// `None` if a column has not decayed within `reach` rows of the diagonal.
    fn within(reach: usize, stiffness: &Banded<T>, solver: &mut RefinedSolver<T::Promoted>) -> Result<Option<Self>> {
        let n = stiffness.size();
        let mass_bandwidth = solver.matrix.occupied_band().reach();
        let spacing = n.min(2 * reach + 1);
        let mut quotient = Self { matrix: Banded::default(), entry_error: 0.0 };
        let mut column_sum = Array1::<T::Promoted>::zeros(n);
        let mut image = column_sum.clone();
        let rows_of = |column: usize| column.saturating_sub(reach)..n.min(column + reach + 1);
        for first in 0..spacing {
            let columns = (first..n).step_by(spacing);
            for column in columns.clone() {
                rows_of(column).for_each(|row| column_sum[row] = T::Promoted::narrow(stiffness[(row, column)].widen()));
            }
            let is_exact = solver.solve(&column_sum, &mut image)?;
            column_sum.fill(Default::default());
            // Even a column that has a solve to itself must have decayed, or the band would cut it short.
            let is_cut_short = |column: usize| {
                let peak = rows_of(column).map(|row| image[row].magnitude()).fold(0.0, f64::max);
                let mut edge = rows_of(column).filter(|row| row.abs_diff(column) + mass_bandwidth > reach);
                edge.any(|row| image[row].magnitude() > T::PRECISION * DECAYED_ENTRY * peak)
            };
            if reach + 1 < n && columns.clone().any(is_cut_short) {
                return Ok(None);
            }
            // A reach that is too short nearly always shows in the first solve, so the band is only allocated after it.
            if first == 0 {
                quotient.matrix = Banded::zeros(n, reach, reach)?;
            }
            for column in columns {
                for row in rows_of(column) {
                    let entry = T::narrow(image[row].widen());
                    if !entry.is_bounded() {
                        return Err(Error::Overflow { what: "M⁻¹K" });
                    }
                    if !is_exact || entry.widen() != image[row].widen() {
                        quotient.entry_error = T::PRECISION / 2.0;
                    }
                    if !entry.is_zero() {
                        quotient.matrix[(row, column)] = entry;
                    }
                }
            }
        }
        Ok(Some(quotient))
    }
}

/// Solves with a matrix in double precision, to the last digit.
struct RefinedSolver<W> {
    matrix: Banded<W>,
    lu: Lu<W>,
    correction: Array1<W>,
}

impl<W: Scalar> RefinedSolver<W> {
    fn new<T: Scalar>(given: &Banded<T>) -> Result<Self> {
        let mut matrix = Banded::default();
        matrix.assign_converted(given.occupied_band())?;
        let lu = matrix.lu().map_err(|error| error.naming("the mass matrix"))?;
        Ok(Self { matrix, lu, correction: Array1::zeros(given.size()) })
    }

    /// Sets x = M⁻¹·b, and says whether x is exact.
    fn solve(&mut self, b: &ArrayRef1<W>, x: &mut ArrayRef1<W>) -> Result<bool> {
        let max_norm =
            |vector: &ArrayRef1<W>| vector.as_slice().map_or(0.0, |entries| W::kernels().max_magnitude(entries));
        x.fill(W::zero());
        self.correction.assign(b);
        let mut last_change = f64::INFINITY;
        loop {
            if max_norm(&self.correction) == 0.0 {
                return Ok(true);
            }
            self.lu.solve_in_place(&mut self.correction).map_err(|_| Error::Overflow { what: "M⁻¹K" })?;
            *x += &*self.correction;
            let change = max_norm(&self.correction) / max_norm(x);
            let has_stalled = change.is_nan() || change > last_change * STALLED_REFINEMENT;
            // The error that is left is the change times the rate at which the changes fall.
            let is_done = last_change.is_finite() && change * change <= last_change * f64::EPSILON * REFINED_ERROR;
            if is_done || has_stalled && change <= ACCEPTED_STALL * f64::EPSILON {
                return Ok(false);
            }
            if has_stalled {
                let remedy = "the mass matrix is too close to a singular one";
                return Err(Error::PrecisionLost {
                    estimate: change.max(2.0 * ROUNDING_LIMIT),
                    limit: ROUNDING_LIMIT,
                    remedy,
                });
            }
            last_change = change;
            self.set_residual(b, x);
        }
    }

    /// Sets the correction to b − M·x.
    fn set_residual(&mut self, b: &ArrayRef1<W>, x: &ArrayRef1<W>) {
        let band = self.matrix.band();
        for (row, residual) in self.correction.iter_mut().enumerate() {
            let mut re = DoubleDouble::from(b[row].widen().re);
            let mut im = DoubleDouble::from(b[row].widen().im);
            for column in row.saturating_sub(band.lower)..band.size.min(row + band.upper + 1) {
                let entry = -band.at(row, column).widen();
                let value = x[column].widen();
                re = re.add_product(entry.re.into(), value.re.into());
                if W::IS_COMPLEX {
                    re = re.add_product((-entry.im).into(), value.im.into());
                    im = im.add_product(entry.re.into(), value.im.into()).add_product(entry.im.into(), value.re.into());
                }
            }
            *residual = W::narrow(Complex64::new(re.high, im.high));
        }
    }
}
