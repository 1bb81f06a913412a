//! Skaflestad and Wright's scaling and modified squaring.
//!
//! 1. **Scale.** Let X = tA/2^M, so that X has a small norm.
//! 2. **Approximate.** A polynomial p₀ stands for exp(X). The partial sums of Horner's rule for p₀ are the polynomials
//!    p_k(X) = (p₀(X) − Σ_(j<k) X^j/j!)/X^k, which stand for φ_k(X). For φ₀ or φ₁ alone, a Taylor series about a shift
//!    may serve instead (`base.rs`).
//! 3. **Double, M times.** Each doubling takes all orders from X to 2X by
//!
//!    ```text
//!    2^k·φ_k(2X) = φ₀(X)·φ_k(X) + Σ_(j<k) φ_(k−j)(X)/j!          (Skaflestad and Wright, Lemma 3)
//!    ```
//!
//!    For k = 0 this is the squaring of exp. [`Formula`] holds its coefficients, and those of the lemma's second form.
//!    Unless φ₀ itself is wanted, each doubling may form it as I + φ₁(X)·X (`product.rs`).
//!    For some triangular A, each doubling ends by setting the diagonal of φ₀ to its scalar values. `safeguards/triangular.rs` says when.
//!
//! The degree and M are chosen in `parameters.rs`. The error bound is kept in `error_bound.rs`. The checks between the doublings,
//! and whatever follows a doubtful result, are in `safeguards/`.
//!
//! B. Skaflestad and W. M. Wright, The scaling and modified squaring method for matrix functions related to the exponential,
//! Applied Numerical Mathematics 59 (2009), 783–799. The use of a polynomial in step 2 follows section 3.2.2 of Calandrini,
//! Pieper and Gunzburger, arXiv:1910.02189.

use super::base::ScaledMatrix;
use super::error_bound::ErrorLedger;
use super::formula::Formula;
use super::level::{Budget, Levels};
use super::parameters::Parameters;
use super::product::{Job, Multiplier};
use super::safeguards::Guards;
use crate::error::Result;
use crate::kernels::Band;
use crate::number::orders::Orders;
use crate::scalar::Scalar;

/// The matrices of the recursion. Their storage is kept from one run to the next.
#[derive(Clone, Debug, Default)]
pub(super) struct Recursion<T: Scalar> {
    /// The argument of the current level, from tA/2^M up to tA.
    x: ScaledMatrix<T>,
    multiplier: Multiplier<T>,
    /// φ_k(X) for each order, and room for φ_k(2X).
    pub levels: Levels<T>,
    /// The memory and the work that the run has used.
    pub budget: Budget,
    /// How far the current level may be from the true φ_k(X).
    pub ledger: ErrorLedger,
}

impl<T: Scalar> Recursion<T> {
    /// Leaves φ_k(tA) in the current level for each wanted order, and returns the degree of the base polynomial.
    pub fn run(
        &mut self,
        a: Band<'_, T>,
        t: f64,
        parameters: &Parameters<'_>,
        guards: &mut Guards<'_, T>,
    ) -> Result<usize> {
        // Step 1: X = tA/2^M.
        self.x.load(a, t, parameters.scaling, parameters.scaled_norm)?;

        // Step 2: p_k(X) for each order.
        let orders = parameters.orders_at(parameters.scaling);
        let base = self.x.evaluate(&parameters.base, orders, &mut self.budget, self.levels.current_mut())?;
        guards.after_base(self.levels.current(), orders)?;
        self.ledger.start(parameters, &base, self.levels.current());

        // Step 3: from X to 2X, until X is tA.
        for remaining in (0..parameters.scaling).rev() {
            let orders = parameters.orders_at(remaining);
            self.double(parameters, orders, parameters.trimming_at(remaining))?;
            // Beside their checks, the guards may reset the diagonal of a triangular φ₀.
            guards.after_doubling(self.levels.current_mut(), orders, remaining, &mut self.ledger, &self.budget)?;
        }
        Ok(base.degree)
    }

    /// Replaces φ_k(X) by φ_k(2X) for each of `orders`, and X by 2X.
    ///
    /// The products drop entries far from the diagonal, which may cost each matrix the share `trimming` of its norm.
    fn double(&mut self, parameters: &Parameters<'_>, orders: Orders, trimming: f64) -> Result<()> {
        let (of_x, of_2x) = self.levels.current_and_next();
        of_2x.start(orders, self.x.size(), &mut self.budget)?;
        self.ledger.begin_doubling(of_x.norms(), self.x.norm());
        for k in orders.iter() {
            let formula = Formula::new(parameters.doubling, k, parameters.carried);
            let error_budget = if trimming > 0.0 { trimming * self.ledger.right_side_norm(&formula) } else { 0.0 };
            let job = Job { formula, source: of_x, error_budget };
            let measured = self.multiplier.double(job, &mut self.x, &mut self.budget, &mut of_2x.phis[k])?;
            self.ledger.record(&formula, measured);
        }
        self.ledger.end_doubling();
        self.levels.advance();
        self.x.double();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::number::orders::INVERSE_FACTORIAL;
    use crate::squaring::{Doubling, Settings, Workspace};
    use crate::{Banded, Norm};
    use ndarray::Array2;

    /// The three steps on dense matrices, exactly as the header states them.
    fn dense_recursion(a: &Array2<f64>, highest: usize, degree: usize, scaling: usize) -> Vec<Array2<f64>> {
        let x = a / 2f64.powi(scaling as i32);
        let identity = Array2::<f64>::eye(a.nrows());
        let base = |k: usize| {
            (k..=degree).rev().fold(&identity * 0.0, |sum, j| sum.dot(&x) + &identity * INVERSE_FACTORIAL[j])
        };
        let mut phis: Vec<Array2<f64>> = (0..=highest).map(base).collect();
        for _ in 0..scaling {
            let doubled = |k: usize| {
                let sum = (0..k).fold(phis[0].dot(&phis[k]), |sum, j| sum + &phis[k - j] * INVERSE_FACTORIAL[j]);
                sum / 2f64.powi(k as i32)
            };
            phis = (0..=highest).map(doubled).collect();
        }
        phis
    }

    /// At so low a degree the result is far from φ_k, so only the very same recursion can agree with it.
    #[test]
    fn the_banded_recursion_is_the_dense_one() {
        let a = Banded::from_fn(21, 2, 1, |row, column| 2.0 * ((3 * row + 7 * column) as f64).sin());
        for (lowest, scaling) in [(0, 0), (0, 3), (1, 1), (2, 4)] {
            let settings = Settings::default().degree(4).scaling(scaling).doubling(Doubling::Standard).trim(false);
            let mut workspace = Workspace::new();
            let phis = workspace.compute(lowest..=3, 1.0, &a, &settings).unwrap();
            for (k, expected) in dense_recursion(&a.to_dense(), 3, 4, scaling).iter().enumerate().skip(lowest) {
                let expected = Banded::from_dense(expected).unwrap();
                let distance = (&phis[k] - &expected).norm(Norm::Infinity) / expected.norm(Norm::Infinity);
                assert!(distance <= 1e-13, "k = {k}, M = {scaling}: {distance:e}");
            }
        }
    }
}
