//! The base polynomials p_k(X) = (p₀(X) − T_(k−1)(X))/X^k.
//!
//! These are the partial sums of Horner's rule for p₀, so one pass gives them all and nothing is
//! divided by X. (The paper subtracts T_k, and its algorithm inverts A.)

use super::level::{Level, Room};
use crate::error::{Result, try_resize};
use crate::kernels::{Band, ColumnBand, HornerStep, LANES, Window};
use crate::number::Arithmetic;
use crate::orders::{INVERSE_FACTORIAL, Orders};
use crate::scalar::Scalar;

/// X, and the scratch for multiplying strips by it.
#[derive(Clone, Debug, Default)]
pub(super) struct Scaled<T: Scalar> {
    pub x: ColumnBand<T>,
    pub window: Window<T>,
    pub norm: f64,
    steps: Vec<HornerStep<T>>,
}

impl<T: Scalar> Scaled<T> {
    /// Sets X = t·band/2^scaling.
    pub fn load(&mut self, band: Band<'_, T>, t: f64, scaling: usize, norm: f64) -> Result<()> {
        let (width, halvings) = (band.width(), 1.0 / crate::number::power_of_two(scaling as i32));
        (self.x.size, self.x.lower, self.x.upper, self.norm) = (band.size, band.lower, band.upper, norm);
        self.x.columns.clear();
        try_resize(&mut self.x.columns, (band.size + width) * width, T::zero())?;
        for index in 0..width {
            let (rows, column) = band.rows(index);
            let slots = self.x.columns[(band.lower + column) * width..].chunks_exact_mut(width);
            for (slot, entry) in slots.zip(&band.diagonal(index)[rows]) {
                slot[width - 1 - index] = entry.times(t).times(halvings);
            }
        }
        Ok(())
    }

    /// Moves on to the next level.
    pub fn double(&mut self) {
        self.x.columns.iter_mut().for_each(|entry| *entry = entry.times(2.0));
        self.norm *= 2.0;
    }

    /// Fills `level` with p_k(X) for each of `orders`. Trimming may cost about `allowance`/k!;
    /// returns what it did cost, in the same unit.
    pub fn evaluate(
        &mut self,
        coefficients: &[f64],
        orders: Orders,
        allowance: f64,
        room: &mut Room,
        level: &mut Level<T>,
    ) -> Result<f64> {
        let (kernels, degree) = (T::kernels(), coefficients.len() - 1);
        self.plan_steps(coefficients, orders, allowance);
        let mut leading = [[T::zero(); LANES]; LANES];
        (0..LANES).for_each(|i| leading[i][i] = T::of_real(coefficients[degree]));
        level.start(orders, self.x.size, room)?;
        self.window.reserve(&self.x, self.steps.len(), LANES)?;
        let mut dropped = 0.0f64;
        for first_row in (0..self.x.size).step_by(LANES) {
            self.window.start(&self.x, first_row, first_row / LANES, std::slice::from_ref(&leading));
            let mut done = 0;
            for k in orders.iter().rev() {
                kernels.horner_steps(&self.x, &self.steps[done..degree - k], &mut self.window);
                done = degree - k;
                let (first, blocks) = self.window.blocks();
                room.push(&mut level.phis[k], first..first + blocks.len(), |target| target.copy_from_slice(blocks))?;
            }
            dropped = dropped.max(self.window.dropped);
        }
        Ok(dropped)
    }

    /// What is dropped from the partial sum p_j reaches p_k multiplied by X^(j−k).
    fn plan_steps(&mut self, coefficients: &[f64], orders: Orders, allowance: f64) {
        let degree = coefficients.len() - 1;
        let share = allowance / (2 * degree) as f64;
        self.steps.clear();
        self.steps.reserve(degree);
        let mut weight = 0.0f64;
        for j in orders.lowest..degree {
            weight = (weight * self.norm).max(if j <= orders.highest {
                1.0 / INVERSE_FACTORIAL[j]
            } else {
                f64::MIN_POSITIVE
            });
            let threshold = (share / weight).max(0.0);
            self.steps.push(HornerStep { constant: T::of_real(coefficients[j]), threshold, weight });
        }
        self.steps.reverse();
    }
}
