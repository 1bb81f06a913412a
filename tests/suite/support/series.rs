//! The defining power series of φ_k, summed in integers of as many bits as it takes.
//!
//! Nothing is scaled, squared or split into steps, so no hump can spoil it. It suits matrices whose eigenvalues
//! are at most a few hundred in size.

use ndarray::{Array1, Array2};
use num_bigint::BigInt;
use num_complex::{Complex, Complex64};
use num_traits::{Float, ToPrimitive, Zero};
use phiband::Banded;

/// value = mantissa·2^exponent, exactly.
fn decompose(value: f64) -> (i64, i32) {
    let (mantissa, exponent, sign) = value.integer_decode();
    (mantissa as i64 * i64::from(sign), exponent.into())
}

fn shifted(value: BigInt, bits: i32) -> BigInt {
    if bits >= 0 { value << bits } else { value >> -bits }
}

fn to_float(value: &BigInt, fraction_bits: i32) -> f64 {
    let excess = (value.bits() as i32 - 64).max(0);
    let exponent = excess - fraction_bits;
    (value >> excess).to_f64().unwrap() * 2f64.powi(exponent / 2) * 2f64.powi(exponent - exponent / 2)
}

/// φ_k(A)·b with `fraction_bits` behind the point, and the bits of the largest term before it.
fn sum(k: usize, a: &Banded<Complex64>, b: &Array1<Complex64>, fraction_bits: i32) -> (Array1<Complex64>, i32) {
    let dense = a.to_dense();
    let entries: Vec<_> = dense.indexed_iter().filter(|(_, entry)| !entry.is_zero()).collect();
    let times = |value: &BigInt, factor: f64| match decompose(factor) {
        (mantissa, exponent) if mantissa != 0 && !value.is_zero() => shifted(value * mantissa, exponent),
        _ => BigInt::ZERO,
    };
    let one: BigInt = (BigInt::from(1) << fraction_bits) / (1..=k as u64).product::<u64>();
    let mut term: Vec<_> = b.iter().map(|b| Complex::new(times(&one, b.re), times(&one, b.im))).collect();
    let mut total = term.clone();
    let mut peak = 0;
    for j in 1.. {
        let mut next = vec![Complex::new(BigInt::ZERO, BigInt::ZERO); b.len()];
        for &((row, column), entry) in &entries {
            next[row].re += times(&term[column].re, entry.re) - times(&term[column].im, entry.im);
            next[row].im += times(&term[column].im, entry.re) + times(&term[column].re, entry.im);
        }
        term = next.into_iter().map(|value| Complex::new(value.re / (j + k), value.im / (j + k))).collect();
        for (total, term) in total.iter_mut().zip(&term) {
            total.re += &term.re;
            total.im += &term.im;
        }
        let bits = term.iter().map(|value| value.re.bits().max(value.im.bits())).max().unwrap_or(0) as i32;
        peak = peak.max(bits - fraction_bits);
        // What is left is the rounding of the last few terms.
        if bits < fraction_bits / 8 {
            break;
        }
        assert!(j < 100_000, "the series does not converge");
    }
    (
        total.iter().map(|x| Complex64::new(to_float(&x.re, fraction_bits), to_float(&x.im, fraction_bits))).collect(),
        peak,
    )
}

/// φ_k(A)·b, for b of moderate size.
pub fn action(k: usize, a: &Banded<Complex64>, b: &Array1<Complex64>) -> Array1<Complex64> {
    let mut fraction_bits = 768;
    loop {
        let (x, peak) = sum(k, a, b, fraction_bits);
        // An error can grow as much as the terms did, and the result may be as small as they were large.
        if 2 * peak + 400 <= fraction_bits {
            return x;
        }
        fraction_bits = 2 * peak + 512;
    }
}

pub fn matrix(k: usize, a: &Banded<Complex64>) -> Array2<Complex64> {
    let mut phi = Array2::zeros((a.size(), a.size()));
    for (unit, mut column) in Array2::<Complex64>::eye(a.size()).rows().into_iter().zip(phi.columns_mut()) {
        column.assign(&action(k, a, &unit.to_owned()));
    }
    phi
}
