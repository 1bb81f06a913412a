//! The caller's closures, seen in the order of the band.

use super::jacobian::Jacobian;
use super::vector::Vector;
use crate::error::{Error, Result};
use crate::number::Arithmetic;
use crate::scalar::Scalar;
use ndarray::ArrayRef1;

pub(super) type Rhs<'a, T> = &'a mut dyn FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>) -> Result<()>;
pub(super) type Derivative<'a, T> = &'a mut dyn FnMut(f64, &ArrayRef1<T>, &mut Jacobian<T>) -> Result<()>;

/// The caller's numbering of the unknowns.
#[derive(Clone, Debug, Default)]
pub(super) struct Numbering<T> {
    /// The caller's index of each row. It is empty if that is the row itself.
    pub order: Vec<usize>,
    /// An argument and a result in the caller's order.
    buffers: [Vector<T>; 2],
}

impl<T: Scalar> Numbering<T> {
    pub fn reset(&mut self) -> Result<()> {
        self.buffers.iter_mut().try_for_each(|buffer| buffer.reset(self.order.len()))
    }

    pub fn index(&self, row: usize) -> usize {
        self.order.get(row).copied().unwrap_or(row)
    }

    pub fn gather<U: Scalar>(&self, given: &ArrayRef1<U>, rows: &mut Vector<U>) {
        for (row, entry) in rows.entries_mut().iter_mut().enumerate() {
            *entry = given[self.index(row)];
        }
    }

    pub fn scatter(&self, rows: &Vector<T>, given: &mut ArrayRef1<T>) {
        scatter(&self.order, rows, given);
    }
}

fn scatter<T: Scalar>(order: &[usize], rows: &Vector<T>, given: &mut ArrayRef1<T>) {
    if order.is_empty() {
        given.assign(&rows.view());
    }
    for (&index, &entry) in order.iter().zip(rows.entries()) {
        given[index] = entry;
    }
}

pub(super) struct Equation<'a, T> {
    pub rhs: Rhs<'a, T>,
    pub derivative: Option<Derivative<'a, T>>,
    pub numbering: &'a mut Numbering<T>,
    pub evaluations: usize,
}

impl<T: Scalar> Equation<'_, T> {
    /// f = F(t, y), which is finite.
    pub fn evaluate(&mut self, t: f64, y: &Vector<T>, f: &mut Vector<T>) -> Result<()> {
        self.evaluations += 1;
        let Numbering { order, buffers: [argument, result] } = &mut *self.numbering;
        if order.is_empty() {
            f.entries_mut().fill(T::zero());
            (self.rhs)(t, &y.view(), &mut f.view_mut())?;
        } else {
            scatter(order, y, &mut argument.view_mut());
            result.entries_mut().fill(T::zero());
            (self.rhs)(t, &argument.view(), &mut result.view_mut())?;
            for (entry, &index) in f.entries_mut().iter_mut().zip(&*order) {
                *entry = result.entries()[index];
            }
        }
        if f.norm().is_finite() {
            return Ok(());
        }
        let row = f.entries().iter().position(|entry| !entry.is_bounded()).unwrap_or(0);
        Err(Error::non_finite("the right-hand side", &[self.numbering.index(row)]))
    }

    /// Has the caller fill in `jacobian`. `None` if there is no closure for that.
    pub fn differentiate(&mut self, t: f64, y: &Vector<T>, jacobian: &mut Jacobian<T>) -> Option<Result<()>> {
        let derivative = self.derivative.as_mut()?;
        let Numbering { order, buffers: [argument, _] } = &mut *self.numbering;
        if order.is_empty() {
            return Some(derivative(t, &y.view(), jacobian));
        }
        scatter(order, y, &mut argument.view_mut());
        Some(derivative(t, &argument.view(), jacobian))
    }
}
