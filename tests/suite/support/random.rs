//! Seeded random matrices.

use num_complex::Complex64;
use phiband::{Banded, Norm};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::ops::Range;

/// A fixed seed and `cases` cases. `PROPTEST_RNG_SEED` replaces the seed, and `PHIBAND_CASES_FACTOR` multiplies the count.
pub fn config(cases: u32) -> ProptestConfig {
    let factor = std::env::var("PHIBAND_CASES_FACTOR").map_or(1, |factor| factor.parse().expect("a whole number"));
    let defaults = ProptestConfig::default();
    let rng_seed = if defaults.rng_seed == RngSeed::Random { RngSeed::Fixed(1910) } else { defaults.rng_seed };
    ProptestConfig { cases: cases * factor, rng_seed, failure_persistence: None, max_shrink_iters: 64, ..defaults }
}

/// Bands of up to four diagonals a side, with entries from `entry`.
pub fn band<T: phiband::Scalar>(
    sizes: Range<usize>,
    entry: impl Strategy<Value = T> + Clone,
) -> impl Strategy<Value = Banded<T>> {
    (sizes, 0..5usize, 0..5usize).prop_flat_map(move |(n, lower, upper)| {
        prop::collection::vec(entry.clone(), n * (lower + upper + 1)).prop_map(move |entries| {
            Banded::from_fn(n, lower, upper, |row, column| entries[(column + lower - row) * n + row])
        })
    })
}

/// Complex bands whose ∞-norm is spread evenly in its logarithm from 1e-3 to `largest`. Half have a damping diagonal.
pub fn complex(sizes: Range<usize>, largest: f64) -> impl Strategy<Value = Banded<Complex64>> {
    let entry = (-1.0..1.0, -1.0..1.0).prop_map(|(re, im)| Complex64::new(re, im));
    (band(sizes, entry), -3.0..largest.log10(), any::<bool>()).prop_map(|(a, exponent, damped)| {
        let a = if damped { a.shifted((-a.log_norm(Norm::Infinity)).into()) } else { a };
        &a * Complex64::from(10f64.powf(exponent) / a.norm(Norm::Infinity).max(1e-3))
    })
}

pub fn real(sizes: Range<usize>, largest: f64) -> impl Strategy<Value = Banded<f64>> {
    complex(sizes, largest).prop_map(|a| a.map(|entry| entry.re))
}
