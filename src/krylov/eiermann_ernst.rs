//! Eiermann and Ernst's restarted Arnoldi method for exp(τA)·b.
//!
//! Cycle c takes m steps of Arnoldi's process. The first cycle starts from v₁ = b/β with β = ‖b‖₂, and each later cycle from the last
//! vector of the cycle before it:
//!
//! ```text
//! A·V_c = V_c·H_c + h_c·v_(c+1)·e_mᵀ                                              (1)
//! ```
//!
//! Side by side, the bases satisfy a relation of the same form, whose Hessenberg matrix couples the cycles:
//!
//! ```text
//!       ⎡ Ĥ_(c−1)             0   ⎤
//! Ĥ_c = ⎣ h_(c−1)·e₁·e_lastᵀ   H_c ⎦                                              (2)
//! ```
//!
//! Ĥ_c is block lower triangular, so a new cycle leaves the leading entries of exp(τĤ_c)·e₁ as they were. The approximation
//! β·[V₁ … V_c]·exp(τĤ_c)·e₁ therefore changes by a correction that needs only the newest basis:
//!
//! ```text
//! x_c = x_(c−1) + β·V_c·(the last m entries of exp(τĤ_c)·e₁)                      (3)
//! ```
//!
//! The residual of x_c in x′ = A·x is a multiple of v_(c+1). The integral of that multiple estimates the error:
//!
//! ```text
//! β·h_c·∫ e_lastᵀ·exp(sĤ_c)·e₁ ds, from 0 to τ                                    (4)
//! ```
//!
//! If a complex spectrum lies around iω, the multiple oscillates and (4) cancels, though the error does not. So (4) is also taken with
//! the weight e^(iω(τ − s)), where ω comes from the last diagonal entry of Ĥ_c, and the larger of the two counts.
//!
//! The φ-functions come from the same method, since `augmented.rs` writes them as one exponential. `step_control.rs` chooses τ,
//! and says when to stop.
//!
//! M. Eiermann and O. G. Ernst, A restarted Krylov subspace method for the evaluation of matrix functions, SIAM Journal on
//! Numerical Analysis 44 (2006), 2481–2504. Section 3.2.1 of Calandrini, Pieper and Gunzburger, arXiv:1910.02189, applies it to φ_k.

use super::arnoldi::{Arnoldi, length};
use super::piece::{Context, PieceRequest, StepOutcome};
use super::small_exponential::SmallExponential;
use super::step_control::{Correction, PieceControl, QUARTERS};
use crate::banded::Banded;
use crate::error::Result;
use crate::number::Arithmetic;
use crate::scalar::Scalar;
use crate::simd::{LANES, Lane};
use num_complex::Complex64;

#[derive(Clone, Debug, Default)]
pub(super) struct RestartedArnoldi<T: Scalar> {
    /// V_c, and the columns of every H so far.
    arnoldi: Arnoldi<T>,
    /// Ĥ_c, with one or two more rows for (4).
    hessenberg: Banded<T>,
    exponential: SmallExponential<T>,
}

impl<T: Scalar> RestartedArnoldi<T> {
    /// Replaces `b`, which is not zero, by exp(τA)·b for as much of the requested τ as converges.
    ///
    /// `approximations` has room for x_c at the end of each quarter of τ.
    pub fn advance(
        &mut self,
        context: &mut Context<'_, T>,
        request: PieceRequest,
        b: &mut [Lane<T>],
        approximations: &mut [Lane<T>],
    ) -> Result<StepOutcome> {
        let m = context.settings.restart;
        let beta = length(b);
        let mut control = PieceControl::new(context, request, b, beta);
        self.arnoldi.start(b, beta, m, control.symmetry_for_lanczos())?;
        approximations.fill([T::zero(); LANES]);

        while control.begin_cycle(context) {
            // (1): up to m steps of Arnoldi's process.
            while self.arnoldi.steps < m && control.wants_step(context) {
                let dimension = context.system.dimension();
                let h = self.arnoldi.step(dimension, |vector, image| context.apply(request.rate, vector, image))?;
                control.observe_step(&self.arnoldi, h)?;
            }
            if !control.end_steps(context, &self.arnoldi) {
                break;
            }
            self.couple_cycles()?;
            let correction = self.add_correction(&mut control, beta, approximations);
            if !control.wants_restart(correction, &self.arnoldi, approximations)? {
                break;
            }
            // v_(c+1) starts the next cycle, and V_c is forgotten.
            self.arnoldi.restart();
        }
        Ok(control.conclude(&self.arnoldi, approximations, b))
    }

    pub fn process(&self) -> &Arnoldi<T> {
        &self.arnoldi
    }

    /// (2): Builds Ĥ_c. The last column of each H_c ends in h_c, which falls into the first row of the next cycle.
    ///
    /// The newest h_c so gets a row of its own, with a zero diagonal entry. That entry of β·exp(τĤ)·e₁ is then (4).
    /// A complex matrix gets a second row, for what the weight adds to (4).
    /// That integral is taken over each quarter alone, and the step control adds up the sizes.
    fn couple_cycles(&mut self) -> Result<()> {
        let m = self.arnoldi.restart_length();
        let steps = self.arnoldi.total_steps();
        self.hessenberg.reset(steps + T::PARTS, 1, steps.min(m) - 1)?;
        for (column, entries) in self.arnoldi.columns().enumerate() {
            let first_row_of_cycle = column - column % m;
            for (row, &entry) in (first_row_of_cycle..=column + 1).zip(entries) {
                self.hessenberg[(row, column)] = entry;
            }
        }
        if T::IS_COMPLEX {
            let turning = T::narrow(Complex64::I * self.hessenberg[(steps - 1, steps - 1)].widen().im);
            self.hessenberg[(steps + 1, steps)] = turning;
            self.hessenberg[(steps + 1, steps + 1)] = turning;
        }
        Ok(())
    }

    /// (3) and (4), at the end of each quarter of τ that `control` follows.
    fn add_correction(
        &mut self,
        control: &mut PieceControl,
        beta: f64,
        approximations: &mut [Lane<T>],
    ) -> Result<Correction> {
        let kernels = T::kernels();
        let quarters = control.followed_quarters();
        self.exponential.start(&self.hessenberg, control.duration(), quarters.len(), beta)?;
        if !self.exponential.is_reliable() {
            return Ok(Correction::Unreliable);
        }
        let approximations = approximations.chunks_exact_mut(approximations.len() / QUARTERS);
        for (quarter, x) in approximations.enumerate().skip(quarters.start) {
            let (coordinates, residual_integral) = self.exponential.advance()?;
            let newest = &coordinates[self.arnoldi.earlier_steps..];
            kernels.add_combination(self.arnoldi.vectors(), newest, x);
            control.observe_correction(quarter, kernels.max_magnitude(newest), residual_integral);
        }
        Ok(Correction::Added)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::krylov::Symmetry;
    use ndarray::{Array1, Array2, ArrayView1, ArrayViewMut1};

    /// Relations (1) and (2): A·[V₁ V₂ V₃] = [V₁ V₂ V₃ v₄]·Ĥ₃, and each basis is orthonormal.
    #[test]
    fn the_bases_of_all_cycles_satisfy_one_arnoldi_relation() {
        let n = 4 * LANES;
        let m = 5;
        let general = Banded::from_fn(n, 2, 1, |row, column| ((3 * row + 7 * column) as f64).sin());
        let symmetric = Banded::from_fn(n, 2, 2, |row, column| ((row * column) as f64).cos());
        for (a, symmetry) in [(general, Symmetry::General), (symmetric, Symmetry::Hermitian)] {
            let b: Vec<Lane<f64>> = (0..4).map(|lane| std::array::from_fn(|i| ((lane + 5 * i) as f64).cos())).collect();
            let mut method = RestartedArnoldi::<f64>::default();
            method.arnoldi.start(&b, length(&b), m, symmetry).unwrap();
            let mut bases = Vec::new();
            for cycle in 0..3 {
                if cycle > 0 {
                    method.arnoldi.restart();
                }
                for _ in 0..m {
                    let multiply = |x: &[Lane<f64>], y: &mut [Lane<f64>]| {
                        a.mul_vector_into(
                            &ArrayView1::from(x.as_flattened()),
                            &mut ArrayViewMut1::from(y.as_flattened_mut()),
                        )
                    };
                    method.arnoldi.step(n, multiply).unwrap();
                }
                let rows = Array2::from_shape_vec((m, n), method.arnoldi.vectors().as_flattened().to_vec()).unwrap();
                assert!((rows.dot(&rows.t()) - Array2::<f64>::eye(m)).iter().all(|entry| entry.abs() < 1e-13));
                bases.extend(rows);
            }
            bases.extend(method.arnoldi.last_vector().as_flattened());
            method.couple_cycles().unwrap();
            let bases = Array2::from_shape_vec((3 * m + 1, n), bases).unwrap();
            for column in 0..3 * m {
                let coordinates = Array1::from_shape_fn(3 * m + 1, |row| method.hessenberg[(row, column)]);
                let defect = &a * &bases.row(column) - coordinates.dot(&bases);
                assert!(defect.iter().all(|entry| entry.abs() < 1e-14), "column {column}: {defect}");
            }
        }
    }
}
