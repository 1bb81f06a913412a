//! Seeded random matrices.

use num_complex::Complex64;
use phiband::Banded;
use phiband::strategies::Bands;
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

fn bands(sizes: Range<usize>) -> Bands {
    Bands::default().sizes(sizes.start..=sizes.end - 1)
}

/// Bands of up to four diagonals a side, with entries from `entry`.
pub fn band<T: phiband::Scalar>(
    sizes: Range<usize>,
    entry: impl Strategy<Value = T> + 'static,
) -> BoxedStrategy<Banded<T>> {
    bands(sizes).with_entries(entry)
}

/// Complex bands whose ∞-norm is spread evenly in its logarithm from 1e-3 to `largest`. Half have a damping diagonal.
pub fn complex(sizes: Range<usize>, largest: f64) -> impl Strategy<Value = Banded<Complex64>> {
    let bands = bands(sizes).norms(1e-3..=largest);
    prop_oneof![bands.general(), bands.dissipative()]
}

pub fn real(sizes: Range<usize>, largest: f64) -> impl Strategy<Value = Banded<f64>> {
    complex(sizes, largest).prop_map(|a| a.map(|entry| entry.re))
}
