//! The two doubling formulas as data, and how errors pass through them.

use super::settings::Doubling;
use crate::number::orders::{INVERSE_FACTORIAL, Orders, PerOrder};
use crate::number::power_of_two;

/// φ₀·φ_k + Σ_(j<k) φ_(k−j)/j!
static STANDARD_WEIGHTS: PerOrder<PerOrder<f64>> = weights(Doubling::Standard);
/// With m = ⌊k/2⌋: φ_m·φ_(k−m) + 2·Σ_(j<m) φ_(k−j)/j!, plus φ_(m+1)/m! for odd k.
static HALVED_WEIGHTS: PerOrder<PerOrder<f64>> = weights(Doubling::Halved);

/// For each order k, the weight of each φ_j in the sum.
const fn weights(doubling: Doubling) -> PerOrder<PerOrder<f64>> {
    let mut weights: PerOrder<PerOrder<f64>> = [[0.0; _]; _];
    let mut k = 0;
    while k < weights.len() {
        let mut j = 0;
        while j < k {
            let factor = match doubling {
                Doubling::Standard => 1.0,
                Doubling::Halved if j < k / 2 => 2.0,
                Doubling::Halved if j == k / 2 && k % 2 == 1 => 1.0,
                Doubling::Halved => 0.0,
            };
            weights[k][k - j] = factor * INVERSE_FACTORIAL[j];
            j += 1;
        }
        k += 1;
    }
    weights
}

/// 2^k·φ_k(2X) = φ_left(X)·φ_right(X) + Σ_j weights[j]·φ_j(X), where k is `order`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Formula {
    pub order: usize,
    pub left: usize,
    pub right: usize,
    pub weights: &'static PerOrder<f64>,
    /// Whether the left factor is a φ₀ that the recursion does not carry. It is then formed as I + φ₁(X)·X.
    pub derives_exp: bool,
}

impl Formula {
    /// The formula for one `order`, in a recursion that holds the `carried` orders.
    #[inline]
    pub fn new(doubling: Doubling, order: usize, carried: Orders) -> Self {
        let (left, weights) = match doubling {
            Doubling::Standard => (0, &STANDARD_WEIGHTS[order]),
            Doubling::Halved => (order / 2, &HALVED_WEIGHTS[order]),
        };
        Self { order, left, right: order - left, weights, derives_exp: left < carried.lowest }
    }

    /// 2^(−k)
    pub fn scale(&self) -> f64 {
        power_of_two(-(self.order as i32))
    }

    /// The sum of the norms of all terms. The rounding of the doubled matrix is in proportion to this sum.
    #[inline]
    pub fn sum_of_terms(&self, norms: &PerOrder<f64>, norm_of_x: f64) -> f64 {
        let left = if self.derives_exp { norms[0] + norms[1] * norm_of_x } else { norms[self.left] };
        let added: f64 = (1..self.order + 1).map(|j| self.weights[j] * norms[j]).sum();
        self.scale() * (left * norms[self.right] + added)
    }

    /// Bounds the error of the doubled matrix, from the `norms` of the computed φ_j(X) and the bounds on their `errors`.
    #[inline]
    pub fn error(&self, norms: &PerOrder<f64>, norm_of_x: f64, errors: &PerOrder<f64>) -> f64 {
        let Self { order: k, left, right, .. } = *self;
        let in_sum = |from: usize| (from..k + 1).map(|j| self.weights[j] * errors[j]).sum::<f64>();
        if !self.derives_exp {
            return self.scale()
                * (errors[left] * (norms[right] + errors[right]) + norms[left] * errors[right] + in_sum(1));
        }
        // An error δ in φ₁ enters the product as δ·X·φ_k = δ·(φ_(k−1) − I/(k−1)!). So ‖X‖ enters the bound only with the
        // square of δ, and the term in I cancels the δ/(k−1)! that the sum adds.
        let true_exp_norm = norms[0] + norm_of_x * errors[1];
        let norm_below = if k == 1 { true_exp_norm } else { norms[k - 1] + errors[k - 1] };
        self.scale() * (errors[1] * norm_below + norms[0] * errors[k] + in_sum(2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::number::orders::MAX_ORDER;
    use crate::scalar::phi_wide;
    use approx::assert_relative_eq;
    use num_complex::Complex64;

    fn formulas(lowest: usize) -> impl Iterator<Item = Formula> {
        let carried = Orders { lowest, highest: MAX_ORDER };
        [Doubling::Standard, Doubling::Halved]
            .into_iter()
            .flat_map(move |doubling| carried.iter().map(move |k| Formula::new(doubling, k, carried)))
    }

    fn double(formula: &Formula, phis: &PerOrder<Complex64>) -> Complex64 {
        let sum: Complex64 = phis.iter().zip(formula.weights).map(|(phi, weight)| phi * weight).sum();
        (phis[formula.left] * phis[formula.right] + sum) * formula.scale()
    }

    #[test]
    fn both_formulas_double_the_argument_of_a_scalar() {
        for z in [Complex64::ZERO, Complex64::new(-3.0, 0.0), Complex64::new(0.4, 2.0)] {
            for formula in formulas(0) {
                let ratio =
                    double(&formula, &std::array::from_fn(|k| phi_wide(k, z))) / phi_wide(formula.order, 2.0 * z);
                assert_relative_eq!((ratio - 1.0).norm(), 0.0, epsilon = 1e-13);
            }
        }
    }

    #[test]
    fn the_bound_covers_errors_of_any_sign_and_is_reached() {
        let errors: PerOrder<f64> = std::array::from_fn(|k| 1e-4 * INVERSE_FACTORIAL[k]);
        let mut largest_share = 0.0f64;
        for (lowest, z, signs) in (0..2)
            .flat_map(|lowest| [-2.0, 0.7].map(|z| (lowest, z)))
            .flat_map(|(lowest, z)| (0..512).map(move |signs| (lowest, z, signs)))
        {
            let error = |k: usize| if signs >> k & 1 == 1 { errors[k] } else { -errors[k] };
            let mut phis: PerOrder<Complex64> = std::array::from_fn(|k| phi_wide(k, z.into()) + error(k));
            if lowest == 1 {
                phis[0] = 1.0 + phis[1] * z;
            }
            for formula in formulas(lowest) {
                let distance = (double(&formula, &phis) - phi_wide(formula.order, (2.0 * z).into())).norm();
                let share = distance / formula.error(&phis.map(Complex64::norm), f64::abs(z), &errors);
                assert!(share <= 1.0 + 1e-9, "{formula:?} at {z}: {share}");
                largest_share = largest_share.max(share);
            }
        }
        assert_relative_eq!(largest_share, 1.0, epsilon = 1e-6);
    }
}
