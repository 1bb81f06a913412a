//! The defining differential equation, solved by power series in 106-bit arithmetic.
//!
//! It has no shift, squaring, trimming, contour or Krylov space in common with the crate.

use super::Tested;
use ndarray::{Array1, Array2, ArrayRef1};
use num_complex::Complex64;
use phiband::{Banded, Norm};
use twofloat::TwoFloat;

type Wide = [TwoFloat; 2];
const ZERO: Wide = [TwoFloat::from_f64(0.0); 2];

/// φ_k(tA)·b, as y(1) for y′ = tA·y + s^(k−1)/(k−1)!·b.
pub fn action<T: Tested>(k: usize, t: f64, a: &Banded<T>, b: &ArrayRef1<T>) -> Array1<Complex64> {
    let (n, band) = (a.size(), a.bandwidths());
    let mut entries: Vec<(usize, usize, Complex64, f64)> = Vec::new();
    for row in 0..n {
        let columns = row.saturating_sub(band.lower)..n.min(row + band.upper + 1);
        entries.extend(columns.map(|column| (row, column, a[(row, column)].wide(), t)));
        entries.extend((k > 0).then(|| (row, n, b[row].wide(), 1.0)));
    }
    entries.extend((1..k).map(|power| (n + power - 1, n + power, Complex64::ONE, 1.0)));
    let mut y = vec![ZERO; n + k];
    match k {
        0 => y.iter_mut().zip(b).for_each(|(y, b)| *y = [b.wide().re.into(), b.wide().im.into()]),
        _ => y[n + k - 1][0] = 1.0.into(),
    }
    let steps = (t.abs() * a.norm(Norm::Infinity) / 8.0).ceil().max(1.0);
    for _ in 0..steps as usize {
        let mut term = y.clone();
        for degree in 1..=60 {
            let mut next = vec![ZERO; n + k];
            for &(row, column, entry, factor) in &entries {
                let [re, im] = term[column].map(|part| part * factor);
                next[row] =
                    [next[row][0] + re * entry.re - im * entry.im, next[row][1] + re * entry.im + im * entry.re];
            }
            term = next.iter().map(|value| value.map(|part| part / (f64::from(degree) * steps))).collect();
            y.iter_mut().zip(&term).for_each(|(y, term)| *y = [y[0] + term[0], y[1] + term[1]]);
        }
    }
    y[..n].iter().map(|[re, im]| Complex64::new(re.hi(), im.hi())).collect()
}

pub fn matrix<T: Tested>(k: usize, t: f64, a: &Banded<T>) -> Array2<Complex64> {
    let mut phi = Array2::zeros((a.size(), a.size()));
    for (unit, mut column) in Array2::<T>::eye(a.size()).rows().into_iter().zip(phi.columns_mut()) {
        column.assign(&action(k, t, a, &unit));
    }
    phi
}

/// ‖computed − expected‖∞ / ‖expected‖∞
pub fn relative_error<T: Tested>(computed: &Banded<T>, expected: &Array2<Complex64>) -> f64 {
    let expected = Banded::from_dense(expected).unwrap();
    (&computed.map(T::wide) - &expected).norm(Norm::Infinity) / expected.norm(Norm::Infinity)
}
