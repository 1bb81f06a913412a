//! The banded Jacobian, from the caller or by differences.
//!
//! Columns that are a whole band apart share no row, so one evaluation serves them all (Curtis, Powell and Reid, 1974).
//! Each derivative is that of a parabola through three points on one side. That is exact for the linear and quadratic
//! terms of most equations, and allows increments large enough that rounding does not show.

use super::adams::Adams;
use super::clock::Instant;
use super::equation::{Equation, is_held};
use super::jacobian::Jacobian;
use super::vector::{Vector, larger_part};
use crate::accuracy::growth::noise;
use crate::banded::{Banded, Bandwidths};
use crate::error::{Error, Result};
use crate::number::{Arithmetic, larger};
use crate::scalar::Scalar;

/// An increment is at least this share of its component's absolute tolerance, unless a rate is bent. Tuned.
const LEAST_INCREMENT: f64 = 0.01;
/// A rate is bent if its changes over the first and the second increment differ by this share. Tuned.
const BENT_SHARE: f64 = 0.2;
/// A bend counts if it is at least this share of the largest change in its column. Tuned.
const SIGNIFICANT_BEND: f64 = 1e-3;
/// Changes in a rate of up to this many times ε of it may be rounding. Tuned.
const RATE_NOISE: f64 = 1024.0;
/// Where a rate is bent, the increment is at most this share of the component. Tuned.
const NARROW_INCREMENT: f64 = 0.01;
/// Each try at a bent rate shrinks the increment by this factor or more. Tuned.
const NARROWING: f64 = 1.0 / 32.0;
/// An increment is at least so many times ε of its component, so that rounding does not look like a bend. Tuned.
const FEWEST_ROUNDINGS: f64 = 64.0;

/// The columns of one colour.
type Columns = std::iter::StepBy<std::ops::Range<usize>>;

/// A power of two adds to y with little or no rounding. Clearing the mantissa leaves one.
fn power_of_two_below(size: f64) -> f64 {
    f64::from_bits(size.to_bits() & f64::INFINITY.to_bits())
}

/// The share of a component over which a difference has about half of the digits, less a margin for the sake of nearby poles.
fn fine_share<T: Scalar>() -> f64 {
    0.25 * T::PRECISION.sqrt()
}

/// Which of the method's states the Jacobian is taken at.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum JacobianSite {
    #[default]
    State,
    Trial,
}

/// Where the Jacobian is taken.
#[derive(Clone, Copy)]
struct LinearisationPoint<'a, T: Scalar> {
    t: Instant,
    y: &'a Vector<T>,
    f: &'a Vector<T>,
    absolute_tolerances: &'a Vector<f64>,
    weights: &'a Vector<f64>,
    /// No increment is below this share of its tolerance. A steeper Jacobian could hold a component back unnoticed.
    narrowest: f64,
}

/// Which way the increments lead. Only those of a tiny negative component cross zero, to see a rate that is clamped there.
#[derive(Clone, Copy, PartialEq)]
enum IncrementDirection {
    AwayFromZero,
    TowardsZero,
}

/// The storage for taking a Jacobian.
#[derive(Clone, Debug, Default)]
pub(super) struct Differentiator<T: Scalar> {
    pub jacobian: Jacobian<T>,
    increments: Vector<f64>,
    /// y with increments in the columns of one colour.
    moved: Vector<T>,
    /// F(y + d), where d holds those increments.
    once: Vector<T>,
    /// F(y + 2d).
    twice: Vector<T>,
    /// 2·(F(y + d) − F(y)) − ½·(F(y + 2d) − F(y)), which approximates J·d.
    slope: Vector<T>,
}

impl<T: Scalar> Differentiator<T> {
    pub fn reset(&mut self, n: usize) -> Result<()> {
        self.increments.reset(n)?;
        [&mut self.once, &mut self.twice, &mut self.slope, &mut self.moved]
            .into_iter()
            .try_for_each(|vector| vector.reset(n))
    }

    /// Replaces the method's Jacobian by ∂F/∂y at the `site`. After a failure, the old one stays.
    pub fn linearise(
        &mut self,
        equation: &mut Equation<'_, T>,
        t: Instant,
        site: JacobianSite,
        adams: &mut Adams<T>,
        negligible_correction: f64,
    ) -> Result<()> {
        let y = if site == JacobianSite::Trial { &adams.trial } else { &adams.y };
        let mut f = &adams.f;
        if adams.is_non_negative || site == JacobianSite::Trial {
            equation.evaluate_freely(t, y, &mut adams.scratch)?;
            f = &adams.scratch;
        }
        let narrowest = 2.0 * negligible_correction;
        let point = LinearisationPoint {
            t,
            y,
            f,
            absolute_tolerances: &adams.absolute_tolerances,
            weights: &adams.weights,
            narrowest,
        };
        let bandwidths = adams.jacobian.bandwidths();
        self.jacobian.band.reset(point.y.entries().len(), bandwidths.lower, bandwidths.upper)?;
        match equation.differentiate(t.t, point.y, &mut self.jacobian) {
            Some(result) => result?,
            None => {
                self.difference_either_way(equation, point, T::PRECISION.cbrt())?;
                if !self.holds_nearby(equation, point)? {
                    self.difference_either_way(equation, point, fine_share::<T>())?;
                }
            }
        }
        self.check(equation)?;
        if site == JacobianSite::Trial {
            self.keep_stiffer_rows(&adams.jacobian);
        }
        if adams.is_non_negative {
            self.clear_held_rows(point);
        }
        std::mem::swap(&mut adams.jacobian, &mut self.jacobian.band);
        adams.series.forget_factors();
        adams.long_step.forget_plan();
        Ok(())
    }

    /// Fills in `jacobian`, with increments of this `share` of each component.
    fn difference_either_way(
        &mut self,
        equation: &mut Equation<'_, T>,
        point: LinearisationPoint<'_, T>,
        share: f64,
    ) -> Result<()> {
        // F may be undefined just beyond y, so a failure is tried again from the other side.
        self.difference(equation, point, share, IncrementDirection::AwayFromZero)
            .or_else(|_| self.difference(equation, point, share, IncrementDirection::TowardsZero))
    }

    /// Whether `jacobian` predicts F over a far shorter distance than the increments. They may have passed over a pole or a kink.
    fn holds_nearby(&mut self, equation: &mut Equation<'_, T>, point: LinearisationPoint<'_, T>) -> Result<bool> {
        let Self { jacobian, moved, once, twice: step, slope, .. } = self;
        for ((step, &entry), index) in step.entries_mut().iter_mut().zip(point.y.entries()).zip(0..) {
            *step = entry.times(fine_share::<T>() * noise(index));
        }
        moved.mix([(1.0, point.y), (1.0, step)]);
        if equation.evaluate_freely(point.t, moved, once).is_err() {
            return Ok(true);
        }
        jacobian.band.mul_vector_into(&step.view(), &mut slope.view_mut())?;
        let rows = once.entries().iter().zip(point.f.entries()).zip(slope.entries()).zip(step.entries());
        Ok(rows.enumerate().all(|(row, (((&probed, &f), &predicted), &step))| {
            let error = larger_part(probed - f - predicted) - RATE_NOISE * T::PRECISION * larger_part(f);
            error <= BENT_SHARE * larger_part(predicted)
                || error <= BENT_SHARE * larger_part(jacobian.band[(row, row)] * step)
        }))
    }

    /// Fills in `jacobian` by differences. Columns of one colour are a whole band apart, and move together.
    fn difference(
        &mut self,
        equation: &mut Equation<'_, T>,
        point: LinearisationPoint<'_, T>,
        share: f64,
        direction: IncrementDirection,
    ) -> Result<()> {
        let y = point.y.entries();
        let increments = self.increments.entries_mut();
        for ((increment, &entry), absolute) in increments.iter_mut().zip(y).zip(point.absolute_tolerances.entries()) {
            let size = larger(share * larger_part(entry), larger(LEAST_INCREMENT * absolute, T::TINY));
            let size = power_of_two_below(size);
            let real = entry.widen().re;
            let outward = if real < -size { -size } else { size };
            let goes_inward = direction == IncrementDirection::TowardsZero && real.abs() > 2.0 * size;
            *increment = if goes_inward { -outward } else { outward };
        }
        let Bandwidths { lower, upper } = self.jacobian.band.bandwidths();
        let colours = (lower + upper + 1).min(y.len());
        for colour in 0..colours {
            let columns = (colour..y.len()).step_by(colours);
            self.sample_where_straight(equation, point, columns)?;
            let Self { once, twice, slope, .. } = self;
            let increments = self.increments.entries();
            // In this order, an entry that did not change gives exactly zero.
            slope.mix([(-0.5, &*twice), (0.5, point.f), (2.0, once), (-2.0, point.f)]);
            for offset in -(lower as isize)..=upper as isize {
                let Some(diagonal) = self.jacobian.band.diagonal_mut(offset).and_then(|view| view.into_slice()) else {
                    continue;
                };
                let first_row = (-offset).max(0) as usize;
                let first_column = offset.max(0) as usize;
                let start = (colour + colours - first_column % colours) % colours;
                for place in (start..diagonal.len()).step_by(colours) {
                    diagonal[place] = slope.entries()[first_row + place].times(1.0 / increments[first_column + place]);
                }
            }
        }
        Ok(())
    }

    /// Sets `once` and `twice`, with increments in these `columns`.
    fn sample(
        &mut self,
        equation: &mut Equation<'_, T>,
        point: LinearisationPoint<'_, T>,
        columns: Columns,
    ) -> Result<()> {
        self.moved.copy_from(point.y);
        for image in [&mut self.once, &mut self.twice] {
            let moved = self.moved.entries_mut();
            let increments = self.increments.entries();
            columns.clone().for_each(|column| moved[column] += T::of_real(increments[column]));
            equation.evaluate_freely(point.t, &self.moved, image)?;
        }
        Ok(())
    }

    /// Like [`sample`](Self::sample), with increments that shrink until F is nearly straight over them.
    fn sample_where_straight(
        &mut self,
        equation: &mut Equation<'_, T>,
        point: LinearisationPoint<'_, T>,
        columns: Columns,
    ) -> Result<()> {
        loop {
            let result = self.sample(equation, point, columns.clone());
            let mut has_narrowed = false;
            for column in columns.clone() {
                if result.is_err() || self.is_bent(point, column) {
                    has_narrowed |= self.narrow(point, column);
                }
            }
            if !has_narrowed {
                return result;
            }
        }
    }

    /// Whether a rate bends too much for a parabola over the increment in this `column`.
    ///
    /// A root or a saturating rate is steep within a distance of zero that may be far below the absolute tolerance. A diode or an
    /// orifice bends over a difference between two components that may be far below their size.
    fn is_bent(&self, point: LinearisationPoint<'_, T>, column: usize) -> bool {
        let [y, f, once, twice] = [point.y, point.f, &self.once, &self.twice].map(Vector::entries);
        let Bandwidths { lower, upper } = self.jacobian.band.bandwidths();
        // Near zero, a rate that steepens is most likely a square, for which the parabola is exact.
        let is_near_zero = self.increments.entries()[column].abs() > NARROW_INCREMENT * larger_part(y[column]);
        let mut largest_change = 0.0;
        let mut largest_bend = 0.0;
        for row in column.saturating_sub(upper)..y.len().min(column + lower + 1) {
            let weight = point.weights.entries()[row];
            let first = larger_part(once[row] - f[row]);
            let second = larger_part(twice[row] - once[row]);
            let bend = if is_near_zero { first - second } else { (first - second).abs() };
            largest_change = larger(largest_change, weight * first);
            if bend > BENT_SHARE * first + RATE_NOISE * T::PRECISION * larger_part(f[row]) {
                largest_bend = larger(largest_bend, weight * bend);
            }
        }
        largest_bend > SIGNIFICANT_BEND * largest_change
    }

    /// Shrinks the increment in this `column`, and tells whether it could.
    fn narrow(&mut self, point: LinearisationPoint<'_, T>, column: usize) -> bool {
        let size = larger_part(point.y.entries()[column]);
        let increment = &mut self.increments.entries_mut()[column];
        let floor = (point.narrowest / point.weights.entries()[column]).max(FEWEST_ROUNDINGS * T::PRECISION * size);
        let narrow = power_of_two_below((NARROWING * increment.abs()).min(NARROW_INCREMENT * size).max(floor));
        let can_narrow = T::TINY <= narrow && narrow < increment.abs();
        if can_narrow {
            *increment = narrow.copysign(*increment);
        }
        can_narrow
    }

    /// Takes over each row of the `other` Jacobian whose diagonal entry is larger.
    fn keep_stiffer_rows(&mut self, other: &Banded<T>) {
        let band = &mut self.jacobian.band;
        for row in 0..band.size() {
            if larger_part(other[(row, row)]) > larger_part(band[(row, row)]) {
                band.columns_of(row).for_each(|column| band[(row, column)] = other[(row, column)]);
            }
        }
    }

    /// A component that is held at zero has the slope zero, whatever the state.
    fn clear_held_rows(&mut self, point: LinearisationPoint<'_, T>) {
        let band = &mut self.jacobian.band;
        for (row, (&entry, &slope)) in point.y.entries().iter().zip(point.f.entries()).enumerate() {
            if is_held(entry, slope) {
                band.columns_of(row).for_each(|column| band[(row, column)] = T::zero());
            }
        }
    }

    fn check(&self, equation: &Equation<'_, T>) -> Result<()> {
        let band = &self.jacobian.band;
        if band.norm(crate::Norm::Infinity).is_finite() {
            return Ok(());
        }
        Err(match band.first_non_finite() {
            Some(position) => {
                Error::non_finite("the Jacobian", &position.map(|row| equation.numbering.permutation.index_of(row)))
            }
            None => Error::Overflow { what: "the norm of the Jacobian" },
        })
    }
}
