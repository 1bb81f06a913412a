//! The caller's closures, seen in the order of the band.

use super::clock::Instant;
use super::jacobian::Jacobian;
use super::vector::Vector;
use crate::banded::Permutation;
use crate::error::{Error, Result};
use crate::number::Arithmetic;
use crate::scalar::Scalar;
use ndarray::ArrayRef1;

/// The caller's closure that sets f = F(t, y).
pub(super) type RhsFn<'a, T> = &'a mut dyn FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>) -> Result<()>;
/// The caller's closure that fills in ∂F/∂y.
pub(super) type JacobianFn<'a, T> = &'a mut dyn FnMut(f64, &ArrayRef1<T>, &mut Jacobian<T>) -> Result<()>;

/// The caller's numbering of the unknowns.
#[derive(Clone, Debug, Default)]
pub(super) struct Numbering<T: Scalar> {
    pub permutation: Permutation,
    /// y in the caller's order. It is empty for the identity.
    argument: Vector<T>,
    /// F(t, y) in the caller's order. It is empty for the identity.
    result: Vector<T>,
}

impl<T: Scalar> Numbering<T> {
    pub fn reset(&mut self) -> Result<()> {
        let len = self.permutation.indices().len();
        self.argument.reset(len)?;
        self.result.reset(len)
    }

    /// Copies an array of any stride from the caller's order into the order of the band.
    pub fn gather<U: Scalar>(&self, given: &ArrayRef1<U>, rows: &mut Vector<U>) {
        for (row, entry) in rows.entries_mut().iter_mut().enumerate() {
            *entry = given[self.permutation.index_of(row)];
        }
    }

    /// Copies a vector from the order of the band into an array of any stride, in the caller's order.
    pub fn scatter(&self, rows: &Vector<T>, given: &mut ArrayRef1<T>) {
        if self.permutation.is_identity() {
            return given.assign(&rows.view());
        }
        for (&index, &entry) in self.permutation.indices().iter().zip(rows.entries()) {
            given[index] = entry;
        }
    }
}

/// Whether a component that must not be negative is held at zero, because its `slope` would lower it.
pub(super) fn is_held<T: Scalar>(entry: T, slope: T) -> bool {
    entry.is_zero() && slope.widen().re < 0.0
}

/// The equation y′ = F(t, y) for the length of one step. Its methods take and give vectors in the order of the band.
pub(super) struct Equation<'a, T: Scalar> {
    pub rhs: RhsFn<'a, T>,
    pub jacobian_fn: Option<JacobianFn<'a, T>>,
    pub numbering: &'a mut Numbering<T>,
    /// Room for F at a second time.
    pub neighbour: &'a mut Vector<T>,
    pub is_non_negative: bool,
    /// The earliest and the latest time at which the caller's closures may be called.
    pub window: [f64; 2],
    /// The calls of `rhs` that the report has not counted yet.
    pub evaluations: usize,
}

impl<T: Scalar> Equation<'_, T> {
    /// Keeps all calls between two times. At a stop time, which side's value F has is up to the caller, so calls stay just inside.
    pub fn keep_between(&mut self, from: f64, to: f64, sorted_stop_times: &[f64]) {
        let is_stop = |t: f64| sorted_stop_times.get(sorted_stop_times.partition_point(|&stop| stop < t)) == Some(&t);
        let earliest = from.min(to);
        let latest = from.max(to);
        self.window = [
            if is_stop(earliest) { earliest.next_up() } else { earliest },
            if is_stop(latest) { latest.next_down() } else { latest },
        ];
    }

    fn within_window(&self, t: f64) -> f64 {
        t.max(self.window[0]).min(self.window[1])
    }

    /// Sets f = F(t, y), and fails unless f is finite. Between two floating-point times, F is interpolated.
    pub fn evaluate(&mut self, time: Instant, y: &Vector<T>, f: &mut Vector<T>) -> Result<()> {
        self.evaluate_freely(time, y, f)?;
        if self.is_non_negative {
            f.entries_mut()
                .iter_mut()
                .zip(y.entries())
                .filter(|(f, y)| is_held(**y, **f))
                .for_each(|(f, _)| *f = T::zero());
        }
        Ok(())
    }

    /// Like [`evaluate`](Self::evaluate), but no component is held at zero.
    pub fn evaluate_freely(&mut self, time: Instant, y: &Vector<T>, f: &mut Vector<T>) -> Result<()> {
        self.call(time.t, y, f)?;
        if time.rest != 0.0 {
            let mut neighbour = std::mem::take(self.neighbour);
            let result = self.call(time.other_neighbour(), y, &mut neighbour);
            let share = time.rest / (time.other_neighbour() - time.t);
            f.entries_mut().iter_mut().zip(neighbour.entries()).for_each(|(f, &other)| *f += (other - *f).times(share));
            *self.neighbour = neighbour;
            result?;
        }
        Ok(())
    }

    fn call(&mut self, t: f64, y: &Vector<T>, f: &mut Vector<T>) -> Result<()> {
        let t = self.within_window(t);
        self.evaluations += 1;
        let Numbering { permutation, argument, result } = &mut *self.numbering;
        if permutation.is_identity() {
            f.entries_mut().fill(T::zero());
            (self.rhs)(t, &y.view(), &mut f.view_mut())?;
        } else {
            permutation.scatter(y.entries(), argument.entries_mut());
            result.entries_mut().fill(T::zero());
            (self.rhs)(t, &argument.view(), &mut result.view_mut())?;
            permutation.gather(result.entries(), f.entries_mut());
        }
        if f.norm().is_finite() {
            return Ok(());
        }
        let row = f.entries().iter().position(|entry| !entry.is_bounded()).unwrap_or(0);
        Err(Error::non_finite("the right-hand side", &[self.numbering.permutation.index_of(row)]))
    }

    /// Has the caller fill in `jacobian`. Returns `None` if the caller gave no closure for the Jacobian.
    pub fn differentiate(&mut self, t: f64, y: &Vector<T>, jacobian: &mut Jacobian<T>) -> Option<Result<()>> {
        let t = self.within_window(t);
        let jacobian_fn = self.jacobian_fn.as_mut()?;
        let Numbering { permutation, argument, .. } = &mut *self.numbering;
        if permutation.is_identity() {
            return Some(jacobian_fn(t, &y.view(), jacobian));
        }
        permutation.scatter(y.entries(), argument.entries_mut());
        Some(jacobian_fn(t, &argument.view(), jacobian))
    }
}
