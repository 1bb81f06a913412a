//! How much exp(sA) can amplify an error on the way to s = 1.
//!
//! A logarithmic norm rules out growth for most matrices, at the cost of one pass. Where none does, a random
//! vector is carried along and watched. Like a rounding error, this probe has a component along every eigenvector,
//! which the caller's vector may lack.

use crate::kernels::Band;
use crate::number::{Arithmetic, Number};
use crate::scalar::Scalar;
use num_complex::Complex;

/// A matrix whose logarithmic norm is at most this amplifies errors too little to need a probe. Tuned.
pub(crate) const HARMLESS_LOG_NORM: f64 = 3.0;
/// A small matrix gets as many probes as have this many entries together. Tuned.
const PROBED_ENTRIES: usize = 512;
/// The most probes that any matrix gets. Tuned.
const MOST_PROBES: usize = 3;

/// The least of the logarithmic 1-norm, ∞-norm and Gershgorin's bound on the 2-norm, for t·band.
pub(crate) fn least_log_norm<T: Scalar>(band: Band<'_, T>, t: f64) -> f64 {
    let field = T::kernels().field(band, t, None);
    T::kernels().gershgorin(band).scaled(t).right.min(field.column_log_norm).min(field.right)
}

/// A fixed number for each `index`, between ½ and 1 in size and of either sign, with no pattern.
pub(crate) fn noise(index: u64) -> f64 {
    // The finaliser of Steele, Lea and Flood's SplitMix.
    let mut bits = index.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    f64::from_bits((bits & (1 << 63 | ((1 << 52) - 1))) | 0.5f64.to_bits())
}

/// How many probes a matrix of `size` rows gets. A small matrix gets several, because a short probe is cheap and can
/// miss an eigenvector by chance.
pub(crate) fn probe_count(size: usize) -> usize {
    (PROBED_ENTRIES / size.max(1)).clamp(1, MOST_PROBES)
}

/// Fills `entries` with probe number `index`, whose ∞-norm is at most 1.
pub(crate) fn fill_probe<T: Number>(index: usize, entries: &mut [T]) {
    let scale = if T::IS_COMPLEX { std::f64::consts::FRAC_1_SQRT_2 } else { 1.0 };
    for (counter, entry) in ((index as u64) << 40..).step_by(2).zip(entries) {
        *entry = T::narrow(Complex::new(noise(counter), noise(counter + 1)) * scale);
    }
}

/// Fills `entries` with the mean of probe 0 and a constant. The modes that grow or last are usually smooth, and noise alone
/// holds little of them.
pub(crate) fn fill_smooth_probe<T: Number>(entries: &mut [T]) {
    fill_probe(0, entries);
    entries.iter_mut().for_each(|entry| *entry = (*entry + T::one()).times(0.5));
}

/// The largest ln ‖exp(sA)·probe‖∞ that was seen, on a grid of s from 0 to 1.
#[derive(Clone, Debug)]
pub(crate) struct Trajectory {
    peaks: [f64; Self::INTERVALS + 1],
    end: f64,
}

impl Trajectory {
    /// The intervals of the grid in s. Tuned.
    const INTERVALS: usize = 64;

    pub fn new() -> Self {
        Self { peaks: [0.0; Self::INTERVALS + 1], end: 0.0 }
    }

    /// Notes the logarithm of a probe's ∞-norm at s = `time`.
    pub fn record(&mut self, time: f64, ln_norm: f64) {
        let peak = &mut self.peaks[(time * Self::INTERVALS as f64).round() as usize];
        *peak = crate::number::max_or_nan(*peak, ln_norm);
        if time == 1.0 {
            self.end = self.end.max(ln_norm);
        }
    }

    /// The largest ln ‖exp(A)·probe‖∞, but at least 0.
    pub fn growth(&self) -> f64 {
        self.end
    }

    /// About the largest ‖exp(sA)‖·‖exp((1 − s)A)‖ over max(‖exp(A)‖, 1), which is the factor by which an
    /// error made on the way can grow relative to the result.
    pub fn amplification(&self) -> f64 {
        let products = self.peaks.iter().zip(self.peaks.iter().rev()).map(|(before, after)| before + after);
        (products.fold(0.0, crate::number::max_or_nan) - self.end).exp()
    }
}
