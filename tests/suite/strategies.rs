//! The public strategies draw what they say, and shrink well.

use crate::support::{assert_at_most, random, size};
use ndarray::Array1;
use num_complex::Complex64;
use phiband::strategies::{Bands, with_vector};
use phiband::{Banded, Norm, phi, phi_action};
use proptest::prelude::*;
use proptest::test_runner::{TestError, TestRunner};

proptest! {
    #![proptest_config(random::config(48))]

    #[test]
    fn dissipative_matrices_contract((a, b) in with_vector(Bands::default().norms(0.1..=1e4).dissipative::<Complex64>())) {
        assert_at_most!(size(&phi_action(0, &a, &b).unwrap()), size(&b) * (1.0 + 1e-11));
    }

    #[test]
    fn skew_matrices_keep_lengths((a, b) in with_vector(Bands::default().norms(0.1..=300.0).skew::<f64>())) {
        let x = phi_action(0, &a, &b).unwrap();
        assert_at_most!((x.dot(&x) - b.dot(&b)).abs(), 1e-12 * b.dot(&b));
    }

    #[test]
    fn markov_matrices_keep_probability(a in Bands::default().norms(0.1..=1e4).markov::<f64>()) {
        let x = phi_action(0, &a, &Array1::from_elem(a.size(), 1.0 / a.size() as f64)).unwrap();
        assert_at_most!((x.sum() - 1.0).abs(), 1e-11);
        prop_assert!(x.iter().all(|&share| share >= -1e-12));
    }

    #[test]
    fn non_normal_matrices_have_a_hump(a in Bands::default().sizes(3..=12).norms(20.0..=20.0).non_normal::<f32>()) {
        assert_at_most!((a.norm(Norm::Infinity) - 20.0).abs(), 1e-4);
        prop_assert!(a.diagonal(0).unwrap().iter().all(|&rate| rate < 0.0));
        prop_assert!(phi(0, &(&a * 0.05)).unwrap().norm(Norm::Infinity) > 1.2);
    }
}

#[test]
fn a_failure_shrinks_to_its_smallest_matrix() {
    let mut runner = TestRunner::new(ProptestConfig { max_shrink_iters: 10_000, ..random::config(64) });
    let is_lower = |a: &Banded<f64>| (1..a.size()).all(|row| a[(row - 1, row)] == 0.0);
    let outcome = runner.run(&Bands::default().general::<f64>(), |a| {
        is_lower(&a).then_some(()).ok_or(TestCaseError::fail("not lower"))
    });
    let Err(TestError::Fail(_, a)) = outcome else { panic!("no failure") };
    assert!(a.size() == 2 && a.bandwidths().lower == 0 && a.norm(Norm::Infinity) < 2e-3, "{a}");
}
