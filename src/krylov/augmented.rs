//! A combination of φ-functions as one exponential (Al-Mohy and Higham, 2011).
//!
//! Σ_k φ_k(tA)·b_k is y(1) for y′ = tA·y + Σ_(k≥1) s^(k−1)·b_k/(k−1)!. The powers of s are carried
//! as extra entries behind y, so the whole is linear. Started on a single b_k, Arnoldi
//! first runs through those entries and then builds the usual Krylov space of b_k.

use super::Operator;
use crate::combination::locate_non_finite;
use crate::error::Result;
use crate::kernels::{LANES, Lane};
use crate::number::Arithmetic;
use crate::orders::PerOrder;
use crate::scalar::Scalar;
use ndarray::{ArrayView1, ArrayViewMut1};

pub(super) struct Augmented<'a, T> {
    pub operator: &'a dyn Operator<T>,
    pub size: usize,
    pub t: f64,
    /// The number of extra entries, which is the highest order.
    pub powers: usize,
    /// The vectors that the last of the extra entries multiply, of 2-norm at most 1.
    pub forcing: &'a [Lane<T>],
}

impl<T: Scalar> Augmented<'_, T> {
    /// Sets `image` to `rate` times the augmented matrix times `vector`, and says whether that took a product.
    pub fn apply(&self, rate: f64, vector: &[Lane<T>], image: &mut [Lane<T>]) -> Result<bool> {
        let (kernels, n) = (T::kernels(), self.size);
        let (x, extra) = vector.as_flattened().split_at(n);
        image.fill([T::zero(); LANES]);
        let needs_product = !x.iter().all(T::is_zero);
        if needs_product {
            let y = &mut image.as_flattened_mut()[..n];
            self.operator.multiply(&ArrayView1::from(x), &mut ArrayViewMut1::from(&mut *y))?;
            if !kernels.max_magnitude(y).is_finite() {
                return Err(locate_non_finite("the operator's product", None, &ArrayView1::from(&*y)));
            }
            if self.t * rate != 1.0 {
                kernels.scale(self.t * rate, image);
            }
        }
        let count = self.forcing.len() / vector.len();
        let mut weights = PerOrder::<T>::default();
        weights
            .iter_mut()
            .zip(&extra[self.powers - count..self.powers])
            .for_each(|(weight, entry)| *weight = entry.times(rate));
        kernels.add_combination(self.forcing, &weights[..count], image);
        for power in 1..self.powers {
            image.as_flattened_mut()[n + power] = extra[power - 1].times(power as f64 * rate);
        }
        Ok(needs_product)
    }
}
