//! The checks between the steps of one run of the recursion, and the reset of a triangular matrix's diagonal.

use super::triangular;
use crate::accuracy::growth::least_log_norm;
use crate::accuracy::rounding::check_rounding;
use crate::error::{Error, Result};
use crate::kernels::Band;
use crate::number::orders::{Orders, PerOrder};
use crate::number::power_of_two;
use crate::scalar::Scalar;
use crate::squaring::error_bound::ErrorLedger;
use crate::squaring::level::{Budget, Level};
use crate::squaring::parameters::Parameters;
use crate::squaring::request::Request;

/// φ₀ counts as decayed once its norm is below this. Tuned.
const DECAYED_NORM: f64 = 0.5;
/// Until then, the rounding is at least ε·‖X‖ over this. Tuned.
const LEAST_ROUNDING_DIVISOR: f64 = 16.0;

pub(in crate::squaring) struct Guards<'a, T> {
    request: &'a Request<'a, T>,
    /// The recursion runs on `t` times this band, which may be a balanced one.
    band: Band<'a, T>,
    t: f64,
    resets_diagonal: bool,
    lowest_carried_order: usize,
    /// ‖X‖∞ at the current level.
    scaled_norm: f64,
    /// The operations in all doublings so far.
    doubling_work: f64,
}

impl<'a, T: Scalar> Guards<'a, T> {
    pub(super) fn new(request: &'a Request<'a, T>, band: Band<'a, T>, t: f64, parameters: &Parameters<'_>) -> Self {
        Self {
            request,
            band,
            t,
            resets_diagonal: parameters.resets_diagonal,
            lowest_carried_order: parameters.carried.lowest,
            scaled_norm: parameters.scaled_norm,
            doubling_work: 0.0,
        }
    }

    pub fn after_base(&self, level: &Level<T>, orders: Orders) -> Result<()> {
        level.check_finite(orders)
    }

    /// `level` holds the `orders` that were just doubled, and has `remaining` doublings to come.
    pub fn after_doubling(
        &mut self,
        level: &mut Level<T>,
        orders: Orders,
        remaining: usize,
        ledger: &mut ErrorLedger,
        budget: &Budget,
    ) -> Result<()> {
        self.scaled_norm *= 2.0;
        if self.resets_diagonal && orders.lowest == 0 {
            triangular::reset_diagonal(&mut level.phis[0], self.request.band, self.request.t, remaining);
        }
        if let Err(overflow) = level.check_finite(orders) {
            return Err(self.blame_rounding(ledger, remaining + 1).unwrap_or(overflow));
        }
        // Bands only widen, so no doubling to come costs less than this one.
        let last_doubling = budget.doubling_work - self.doubling_work;
        self.doubling_work = budget.doubling_work;
        self.request.settings.limits.check_work(self.doubling_work + remaining as f64 * last_doubling)?;
        // Until φ₀ has decayed, every doubling doubles the rounding.
        if !self.resets_diagonal && ledger.rounding.last_exp_norm().is_some_and(|norm| norm > DECAYED_NORM) {
            check_rounding::<T>(T::PRECISION * self.scaled_norm / LEAST_ROUNDING_DIVISOR)?;
        }
        Ok(())
    }

    /// The error to give if rounding alone could have caused an overflow. The last finite level had `remaining` doublings to come.
    fn blame_rounding(&self, ledger: &mut ErrorLedger, remaining: usize) -> Option<Error> {
        let last_finite = ledger.rounding.pop()?;
        if self.resets_diagonal && triangular::is_free_of_cancellation(self.request.band, self.request.t) {
            return None;
        }
        let k = self.lowest_carried_order;
        check_rounding::<T>(sharpened_rounding(ledger, self.band, self.t, remaining)[k] / last_finite.phis[k]).err()
    }
}

/// The best estimates of the rounding in φ_k(t·band/2^remaining). They take a pass over the band, for its logarithmic norm.
pub(super) fn sharpened_rounding<T: Scalar>(
    ledger: &ErrorLedger,
    band: Band<'_, T>,
    t: f64,
    remaining: usize,
) -> PerOrder<f64> {
    ledger.rounding.estimate(least_log_norm(band, t) / power_of_two(remaining as i32))
}
