//! From the vectors to the answer: scaling, the loop over substeps, and the check on rounding.

use super::arnoldi::length;
use super::augmented::Augmented;
use super::substep::{Request, Substep};
use super::{Operator, Report, Settings};
use crate::combination::{pack, rescale, restore};
use crate::error::{Error, Result};
use crate::kernels::{Aligned, LANES, Lane};
use crate::number::{Arithmetic, binary_exponent};
use crate::orders::INVERSE_FACTORIAL;
use crate::scalar::Scalar;
use ndarray::ArrayRef1;

/// Growth beyond this may come from non-normality, which amplifies rounding out of sight.
const HARMLESS_GROWTH: f64 = 16.0;
/// With ε·‖tA‖ above this, two runs can agree and both be far off.
const ROUNDING_LIMIT: f64 = 3e-3;
/// How far rounding may pass the tolerance, in units of ε.
const DRIFT_LIMIT: f64 = 5e5;
/// How often a doubtful run is repeated, until two in a row agree.
const REPEATS: usize = 2;
/// Past this many binary orders from 1, a state has overflowed or vanished in every scalar type.
const EXPONENT_RANGE: i32 = 1100;

const REMEDY: &str = "loosen the tolerance, shorten the time, or use `phiband::phi_action` if the matrix is banded";

#[derive(Clone, Debug, Default)]
pub(super) struct Driver<T: Scalar> {
    /// The start, and then the forcing.
    vectors: Aligned<T>,
    states: [Aligned<T>; 2],
    substep: Substep<T>,
}

/// What all runs on one set of vectors share.
struct Setup<'a, T> {
    system: Augmented<'a, T>,
    settings: &'a Settings,
    /// The vectors are the caller's over 2^exponent.
    exponent: i32,
    /// The ∞-norm that the forcing would build up without A, for each unit in the first extra entry.
    forced_size: f64,
}

/// What sets a repeated run apart from the one before it.
#[derive(Clone, Copy, Debug)]
struct Pace {
    /// Scales the operator, and the time by its inverse, which changes only the rounding.
    rate: f64,
    /// The longest piece as a share of the time, and a divisor of the tolerance. With them, a
    /// truncation error that has grown shows as a difference.
    longest: f64,
    care: f64,
}

impl Pace {
    const FIRST: Self = Self { rate: 1.0, longest: 1.0, care: 1.0 };
}

/// How one run went.
#[derive(Clone, Copy, Debug, Default)]
struct Course {
    /// On the way, the state is the solution over 2^exponent.
    exponent: i32,
    /// log₂ of the largest size on the way, and of the size at the start.
    peak: i32,
    start: i32,
    stiffness: f64,
}

impl<T: Scalar> Driver<T> {
    /// Σ_v weight^v·φ_(first+v)(tA)·vectors[v], for checked arguments.
    pub fn sum(
        &mut self,
        first: usize,
        [t, weight]: [f64; 2],
        operator: &dyn Operator<T>,
        vectors: &[&ArrayRef1<T>],
        settings: &Settings,
    ) -> Result<(&[T], Report)> {
        let (kernels, n) = (T::kernels(), operator.size());
        let (powers, lead) = (first + vectors.len() - 1, first.min(1));
        let len = (n + powers).div_ceil(LANES).max(1);
        self.vectors.resize((lead + vectors.len()) * len)?;
        let lanes = self.vectors.lanes_mut();
        lanes[..len].fill([T::zero(); LANES]);
        let exponent = pack(weight, vectors, (vectors.len() > 1).then_some(0), &mut lanes[lead * len..], len)?;
        let (start, forcing) = lanes.split_at_mut(len);
        let (mut strength, mut forced_size) = (0.0f64, 0.0f64);
        for (k, vector) in (first.max(1)..).zip(forcing.chunks_exact(len)) {
            let size = kernels.max_magnitude(vector.as_flattened()) * INVERSE_FACTORIAL[k];
            (strength, forced_size) =
                (strength.max(length(vector).max(size) * INVERSE_FACTORIAL[k - 1]), forced_size.max(size));
        }
        if strength > T::TINY {
            (first.max(1)..)
                .zip(forcing.chunks_exact_mut(len))
                .for_each(|(k, vector)| kernels.scale(INVERSE_FACTORIAL[k - 1] / strength, vector));
            start.as_flattened_mut()[n] = T::of_real(strength);
            forced_size /= strength;
        }
        let system = Augmented { operator, size: n, t, powers, forcing };
        let setup = Setup { system, settings, exponent, forced_size };

        let mut report = Report::default();
        let [answer, earlier] = &mut self.states;
        let course = setup.run(start, Pace::FIRST, &mut self.substep, answer, &mut report)?;
        report.rounding_estimate = T::PRECISION * (4.0 * report.substeps as f64 + course.stiffness);
        let limit = (2e6 * T::PRECISION).min(ROUNDING_LIMIT) + 2.0 * settings.tolerance_for::<T>();
        let growth = 1.0f64.times_power_of_two(course.peak - course.start);
        if report.rounding_estimate * growth <= limit / 4.0 && growth <= HARMLESS_GROWTH {
            report.rounding_estimate *= 2.0 * growth;
            return Ok((&answer.flat()[..n], report));
        }
        let (first_run, mut estimate) = (report, 0.0);
        let mut pace = Pace { longest: 1.0 / report.substeps.max(1) as f64, ..Pace::FIRST };
        for _ in 0..REPEATS {
            pace = Pace { rate: 0.7 * pace.rate, longest: 0.6 * pace.longest, care: 64.0 * pace.care };
            std::mem::swap(answer, earlier);
            setup.run(start, pace, &mut self.substep, answer, &mut report)?;
            earlier.flat_mut()[..n].iter_mut().zip(answer.flat()).for_each(|(difference, &entry)| *difference -= entry);
            let floor = 1.0f64.times_power_of_two(course.start).max(T::TINY / T::PRECISION);
            estimate =
                kernels.max_magnitude(&earlier.flat()[..n]) / kernels.max_magnitude(&answer.flat()[..n]).max(floor);
            if estimate <= limit {
                let (Report { products, cycles, .. }, rounding_estimate) =
                    (report, (8.0 * estimate).max(HARMLESS_GROWTH * first_run.rounding_estimate));
                return Ok((&answer.flat()[..n], Report { products, cycles, rounding_estimate, ..first_run }));
            }
        }
        Err(Error::PrecisionLost { estimate, limit, remedy: REMEDY })
    }
}

impl<T: Scalar> Setup<'_, T> {
    /// Carries `start` to the time 1/`rate` under `rate` times the operator.
    fn run(
        &self,
        start: &[Lane<T>],
        Pace { rate, longest, care }: Pace,
        substep: &mut Substep<T>,
        state: &mut Aligned<T>,
        report: &mut Report,
    ) -> Result<Course> {
        let (kernels, n, tolerance) = (T::kernels(), self.system.size, self.settings.tolerance_for::<T>());
        let (mut drift, drift_limit) = (0.0, DRIFT_LIMIT * T::PRECISION + tolerance);
        let tolerance = (tolerance / care).max(T::PRECISION);
        state.resize_expecting(start.len(), || 0)?;
        state.lanes_mut().copy_from_slice(start);
        let mut course = Course { exponent: self.exponent, start: i32::MIN / 2, peak: i32::MIN / 2, stiffness: 0.0 };
        let (mut remaining, mut next, mut has_failed) = (1.0 / rate, None, false);
        loop {
            // A state near 1 can grow or decay for as long as it likes.
            let whole = kernels.max_magnitude(state.flat());
            if whole == 0.0 || course.exponent + binary_exponent(whole) < -EXPONENT_RANGE {
                state.lanes_mut().fill([T::zero(); LANES]);
                return Ok(course);
            }
            let shift = binary_exponent(whole);
            if shift.abs() > 8 {
                rescale(1.0, -shift, state.lanes_mut());
                course.exponent += shift;
            }
            let forced = state.flat()[n..].first().map_or(0.0, |entry| entry.magnitude() * self.forced_size);
            let size = kernels.max_magnitude(&state.flat()[..n]).max(forced).max(T::TINY);
            let magnitude = course.exponent + binary_exponent(size);
            (course.peak, course.start) =
                (course.peak.max(magnitude), if next.is_none() { magnitude } else { course.start });
            if remaining == 0.0 {
                state.flat_mut()[n..].fill(T::zero());
                restore(state.lanes_mut(), course.exponent)?;
                return Ok(course);
            }
            if magnitude > EXPONENT_RANGE.max(course.start + EXPONENT_RANGE / 2) {
                return Err(Error::Overflow { what: "φ_k(tA)·b" });
            }
            if report.products >= self.settings.max_products || next == Some(0.0) {
                let error_estimate = report.error_estimate + remaining * rate;
                return Err(Error::NotConverged {
                    products: report.products,
                    cycles: report.cycles,
                    error_estimate,
                    tolerance,
                });
            }
            let piece = next.unwrap_or(remaining).min(longest / rate);
            let duration = if 1.1 * piece >= remaining { remaining } else { piece };
            let (is_guess, may_stop_early) = (next.is_none(), duration == remaining && !has_failed);
            let request =
                Request { duration, is_guess, may_stop_early, allowance: 0.5 * tolerance * size * rate, rate };
            let advance = substep.run(&self.system, request, self.settings, state.lanes_mut(), report)?;
            (remaining, next) = (remaining - advance.duration, Some(advance.next));
            course.stiffness += advance.stiffness;
            // Rounding the basis perturbs A by ε·‖A‖, which acts on as much of the solution as has not decayed.
            drift += T::PRECISION * advance.stiffness * (advance.peak / size).min(1.0);
            for (estimate, limit) in [(drift, drift_limit), (T::PRECISION * course.stiffness, ROUNDING_LIMIT)] {
                if estimate > limit {
                    return Err(Error::PrecisionLost { estimate, limit, remedy: REMEDY });
                }
            }
            course.peak = course.peak.max(course.exponent + binary_exponent(advance.peak.max(size)));
            has_failed = advance.duration == 0.0;
            report.substeps += usize::from(advance.duration > 0.0);
            report.error_estimate += advance.error / size;
        }
    }
}
