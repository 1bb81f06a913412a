//! The comparisons of the feature `approx`.

use num_complex::Complex64;
use phiband::Banded;

#[test]
fn approx_compares_across_bandwidths_and_fails_on_nan() {
    let a = Banded::<Complex64>::identity(3);
    let mut b = Banded::from_fn(3, 1, 1, |row, column| Complex64::from([1e-12, 1.0, 0.0][column + 1 - row]));
    approx::assert_abs_diff_eq!(a, b, epsilon = 1e-11);
    approx::assert_relative_ne!(a, b);
    b[(0, 0)].im = f64::NAN;
    approx::assert_ulps_ne!(a, b, epsilon = 1.0);
}
