//! The schemes, from the coarsest to the finest: a polynomial from the table, and a number of equal steps.

use super::table::POLYNOMIALS;
use crate::number::orders::PerOrder;

/// Every polynomial is accurate up to this real part. `tools/single_pole.py` has the same value. Tuned.
const MARGIN: f64 = 1.0;
/// In a single step, every polynomial but the first has a modulus above 1/8 up to this frequency. Derived from the table.
pub(super) const LEAST_SIGHT: f64 = 64.0;
/// The last polynomial has a modulus of 1, to two thousandths, up to this multiple of its height. Derived from the table.
const UNDAMPED_HEIGHTS: f64 = 1.35;
/// The factor by which a step amplifies the rounding of its sums. Tuned.
const ROUNDING_GAIN: f64 = 16.0;
/// Each scheme of several steps adds one step, and the steps so far over this. Tuned.
const STEP_INCREASE_DIVISOR: usize = 4;
/// The cap on a number of steps. It is below 2⁵³, so the count is exact in `f64`. Derived.
const MOST_COUNTED_STEPS: f64 = 1e15;

/// An approximant r(w) = Σ_j c_j·C^j of exp(w), where C = (pole + w)/(pole − w).
#[derive(Debug)]
pub(super) struct CayleyPolynomial {
    pub pole: f64,
    /// It is accurate on the half-strip Re w ≤ [`MARGIN`], |Im w| ≤ `height`.
    pub height: f64,
    /// k! times the largest error in φ_k on that half-strip, in exact arithmetic. It is sampled on the edge, with a margin.
    pub errors: PerOrder<f64>,
    pub coefficients: &'static [f64],
}

impl CayleyPolynomial {
    /// Appends the coefficients for each order from 0 to `highest`.
    ///
    /// Those of exp belong to r₀(z) = e^shift·r(z − shift), and those of φ_(k+1) to (r_k(z) − r_k(0))/z.
    pub fn tabulate(&self, highest: usize, shift: f64, rows: &mut Vec<f64>) {
        let terms = self.coefficients.len();
        let growth = shift.exp();
        rows.extend(self.coefficients.iter().map(|coefficient| growth * coefficient));
        // 1/z is (C + 1)/((pole + shift)·(C − origin)), and Horner's rule divides by C − origin.
        let origin = (self.pole - shift) / (self.pole + shift);
        for _ in 0..highest {
            let start = rows.len();
            rows.extend_from_within(start - terms..);
            let mut quotient = 0.0;
            for (index, coefficient) in rows[start..].iter_mut().enumerate().rev() {
                let next_quotient = if index == 0 { 0.0 } else { origin * quotient + *coefficient };
                *coefficient = (quotient + next_quotient) / (self.pole + shift);
                quotient = next_quotient;
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Scheme {
    /// The place of the polynomial in the table.
    index: usize,
    pub steps: usize,
}

impl Scheme {
    pub const COARSEST: Self = Self { index: 0, steps: 1 };

    fn of_last_polynomial(steps: f64) -> Self {
        Self { index: POLYNOMIALS.len() - 1, steps: steps.ceil().clamp(1.0, MOST_COUNTED_STEPS) as usize }
    }

    /// The cheapest scheme that is accurate on the half-strip Re z ≤ `right`, |Im z| ≤ `height`, if its errors are `accepted`.
    pub fn covering(right: f64, height: f64, accepted: impl Fn(Self) -> bool) -> Option<Self> {
        let schemes = POLYNOMIALS.iter().enumerate().map(|(index, polynomial)| {
            let steps = (right / MARGIN).max(height / polynomial.height).ceil().clamp(1.0, MOST_COUNTED_STEPS);
            Self { index, steps: steps as usize }
        });
        schemes.filter(|&scheme| accepted(scheme)).min_by(|a, b| a.solves().total_cmp(&b.solves()))
    }

    /// The coarser of the first two schemes to compare, so that the finer one damps no undamped mode up to `frequency`.
    pub fn first_to_compare(frequency: f64) -> Self {
        if frequency <= LEAST_SIGHT {
            return Self::COARSEST;
        }
        let fine = Self::of_last_polynomial(frequency / UNDAMPED_HEIGHTS / POLYNOMIALS[POLYNOMIALS.len() - 1].height);
        match fine.steps {
            1 => Self { index: fine.index - 1, steps: 1 },
            steps => Self { steps: steps - steps / (STEP_INCREASE_DIVISOR + 1).min(steps), ..fine },
        }
    }

    pub fn finer(self) -> Self {
        if self.index + 1 < POLYNOMIALS.len() {
            Self { index: self.index + 1, ..self }
        } else {
            Self::of_last_polynomial((self.steps + 1 + self.steps / STEP_INCREASE_DIVISOR) as f64)
        }
    }

    pub fn polynomial(self) -> &'static CayleyPolynomial {
        &POLYNOMIALS[self.index]
    }

    pub fn height(self) -> f64 {
        self.polynomial().height * self.steps as f64
    }

    /// The solves for one vector.
    pub fn solves(self) -> f64 {
        (self.polynomial().coefficients.len() - 1) as f64 * self.steps as f64
    }

    /// k! times the error in φ_k of a scalar, relative to the growth of exp. Each step adds the error of every order up to k.
    pub fn error(self, k: usize) -> f64 {
        let steps = self.steps as f64;
        let errors = &self.polynomial().errors;
        let mut binomial = 1.0;
        let mut sum = 0.0;
        for (j, error) in errors[..=k].iter().enumerate() {
            sum += binomial * error * steps.powi(1 - j as i32);
            binomial *= (k - j) as f64 / (j + 1) as f64;
        }
        if self.steps == 1 { errors[k] } else { sum }
    }

    /// The rounding that the sums of the steps add.
    pub fn floor(self) -> f64 {
        ROUNDING_GAIN * f64::EPSILON * self.steps as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::number::orders::{INVERSE_FACTORIAL, MAX_ORDER};
    use crate::scalar::phi_wide;
    use num_complex::Complex64;

    fn value(polynomial: &CayleyPolynomial, coefficients: &[f64], w: Complex64) -> Complex64 {
        let cayley = (polynomial.pole + w) / (polynomial.pole - w);
        coefficients.iter().rev().fold(Complex64::ZERO, |sum, coefficient| sum * cayley + coefficient)
    }

    #[test]
    fn tabulated_errors_hold_down_to_rounding() {
        for polynomial in &POLYNOMIALS {
            let mut rows = Vec::new();
            polynomial.tabulate(MAX_ORDER, 0.0, &mut rows);
            let side = (0..=300).map(|i| Complex64::new(MARGIN, polynomial.height * f64::from(i) / 300.0));
            let top = (0..2000).map(|i| Complex64::new(MARGIN + 1.0 - 1.01f64.powi(i), polynomial.height));
            for w in side.chain(top) {
                for (k, row) in rows.chunks_exact(polynomial.coefficients.len()).enumerate() {
                    let error = (value(polynomial, row, w) - phi_wide(k, w)).norm() / INVERSE_FACTORIAL[k];
                    // Rounding C moves w by ε times the pole.
                    let rounding = 4.0 * polynomial.pole * f64::EPSILON * MARGIN.exp();
                    assert!(
                        error <= polynomial.errors[k] + rounding,
                        "{}, k = {k}, w = {w}: {error:e}",
                        polynomial.pole
                    );
                }
            }
        }
    }

    #[test]
    fn undamped_modes_keep_their_size_as_far_as_a_scheme_must_see_and_never_grow() {
        let modulus = |polynomial: &CayleyPolynomial, frequency: f64| {
            value(polynomial, polynomial.coefficients, Complex64::new(0.0, frequency)).norm()
        };
        let shares = || (0..=500).map(|i| f64::from(i) / 500.0);
        for polynomial in &POLYNOMIALS[1..] {
            assert!(shares().all(|share| modulus(polynomial, share * LEAST_SIGHT) > 0.125));
            assert!((0..3000).all(|i| modulus(polynomial, 1.005f64.powi(i)) <= 1.001));
        }
        let last = &POLYNOMIALS[POLYNOMIALS.len() - 1];
        assert!(shares().all(|share| modulus(last, share * UNDAMPED_HEIGHTS * last.height) >= 0.998));
    }

    #[test]
    fn the_second_scheme_to_compare_sees_the_frequency() {
        for frequency in (0..200).map(|i| 65.0 * 1.05f64.powi(i)) {
            let coarse = Scheme::first_to_compare(frequency);
            assert!(UNDAMPED_HEIGHTS * coarse.finer().height() >= frequency, "{frequency}");
            assert!(coarse.height() < frequency);
        }
    }
}
