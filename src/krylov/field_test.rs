//! Whether Arnoldi has met a direction in which the operator grows.
//!
//! The Hessenberg matrix H of a cycle is a projection of the operator, so its field of values lies inside the operator's. That field
//! ends to the left of c exactly if c minus the Hermitian part of H is positive definite.

use super::arnoldi::Arnoldi;
use crate::error::Result;
use crate::kernels::{HasStiffKernels, RowStrip, StripSource};
use crate::number::{Arithmetic, Number};
use crate::scalar::Scalar;
use crate::simd::Aligned;

/// Rounding may move the end of the field by this many times ε·‖H‖. Tuned.
const FIELD_ROUNDING: f64 = 64.0;

#[derive(Clone, Debug, Default)]
pub(super) struct FieldTest<T: Scalar> {
    window: Aligned<T::Promoted>,
}

impl<T: Scalar> FieldTest<T> {
    /// Whether the field of values of any cycle of the last piece passes this real part.
    pub fn passes(&mut self, arnoldi: &Arnoldi<T>, real_part: f64) -> Result<bool> {
        let end = real_part + FIELD_ROUNDING * T::PRECISION * arnoldi.norm;
        let restart = arnoldi.restart_length();
        let size = arnoldi.total_steps();
        let fill = |strip: &mut RowStrip<'_, T::Promoted>| {
            strip.rows.clone().for_each(|row| strip.add(row, row, Arithmetic::of_real(end)));
            for (column, entries) in arnoldi.columns().enumerate().skip(strip.rows.start.saturating_sub(1)) {
                let first_row = column - column % restart;
                for (row, entry) in (first_row..size.min(first_row + restart).min(column + 2)).zip(entries) {
                    let half = T::Promoted::narrow(-0.5 * entry.widen());
                    if strip.rows.contains(&row) {
                        strip.add(row, column, half);
                    }
                    if strip.rows.contains(&column) {
                        strip.add(column, row, half.conjugated());
                    }
                }
            }
        };
        let reach = size.min(restart) - 1;
        let source = StripSource { size, lower: reach, upper: reach, fill: &fill };
        Ok(!T::Promoted::stiff_kernels().is_definite(source, &mut self.window)?)
    }
}
