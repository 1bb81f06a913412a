//! Reordered matrices, mass matrices and derivatives, against closed forms.

use crate::support::operators::rough_step;
use crate::support::{
    Tested, assert_at_most, assert_fails, distance, exact, for_all_scalars, random, size, toeplitz, wavy,
};
use ndarray::{Array1, Array2, array};
use num_complex::Complex64;
use phiband::action::{Method, Settings, Workspace};
use phiband::{
    Banded, Bandwidths, Derivative, Error, Norm, Reordered, WithMass, phi_action, phi_derivative_action, phi_scalar,
};
use proptest::prelude::*;
use std::f64::consts::PI;

/// Multiplying by a number that shares no factor with n scrambles the indices.
fn scrambled(index: usize, n: usize) -> usize {
    index * 7919 % n
}

fn ring_has_its_fourier_modes<T: Tested>(label: fn(usize, usize) -> usize) {
    let (n, weights) = (300, [130.0, -200.0, 70.0]);
    let entry =
        |i: usize, slot: usize| (label(i, n), label((i + n + slot - 1) % n, n), T::of((weights[slot] / 2.0).into()));
    let a = Reordered::from_entries(n, (0..6 * n).map(|count| entry(count / 6, count % 3))).unwrap();
    assert_eq!(a.band().bandwidths(), Bandwidths { lower: 2, upper: 2 });
    let turn = Complex64::from_polar(1.0, 6.0 * PI / n as f64);
    let rate = weights[0] / turn + weights[1] + weights[2] * turn;
    let mode = |factor: Complex64| {
        let mut vector = Array1::<T>::zeros(n);
        (0..n).for_each(|i| vector[label(i, n)] = T::of(factor * turn.powi(i as i32)));
        vector
    };
    let (plan, mut workspace) = (a.plan(0..=2, 1.0, &Settings::default()).unwrap(), Workspace::new());
    for k in 0..3 {
        let expected = mode(phi_scalar(k, rate).unwrap());
        assert_at_most!(distance(&a.phi_action(k, &mode(Complex64::ONE)).unwrap(), &expected), 2e3 * T::EPSILON);
        let (block, mut results) =
            (Array2::from_shape_fn((n, 2), |(row, _)| mode(Complex64::ONE)[row]), Array2::zeros((n, 2)));
        plan.apply_block(k, &block, &mut results, &mut workspace).unwrap();
        assert_at_most!(distance(&results.column(1), &expected), 2e3 * T::EPSILON);
    }
}

#[test]
fn rings_become_pentadiagonal_however_they_are_numbered() {
    for_all_scalars!(ring_has_its_fourier_modes(|index, _| index));
    for_all_scalars!(ring_has_its_fourier_modes(scrambled));
}

#[test]
fn a_scrambled_strip_finds_its_band_and_a_narrow_order_is_kept() {
    let (width, n) = (5, 2000);
    let edges = (0..n)
        .flat_map(|i| [(i, i + 1), (i, i + width)])
        .filter(|&(i, j)| j < n && (j - i > 1 || j % width > 0) && j != 1000);
    let strip = Reordered::from_entries(n, edges.map(|(i, j)| (scrambled(i, n), scrambled(j, n), 1.0))).unwrap();
    assert!(strip.band().bandwidths().lower.max(strip.band().bandwidths().upper) <= 2 * width);
    let chain = Reordered::from_entries(4, [(1, 0, 1.0), (2, 1, 1.0), (3, 2, 1.0), (0, 3, 0.0)]).unwrap();
    assert_eq!(chain.permutation(), [0, 1, 2, 3]);
}

#[test]
fn bad_entries_are_named() {
    assert_fails!(
        Reordered::from_entries(3, [(0, 0, 1.0), (1, 3, 1.0)]),
        Error::EntryOutside { entry: 1, index: [1, 3], .. }
    );
    assert_fails!(Reordered::from_entries(3, [(2, 0, f64::NAN)]), Error::NonFinite { index, .. } if index == [2, 0]);
    assert_fails!(Reordered::from_entries(3, [(2, 0, 1e308); 2]), Error::NonFinite { index, .. } if index == [2, 0]);
    assert_fails!(Reordered::<f64>::from_entries(usize::MAX, []), Error::OutOfMemory { .. });
    let a = Reordered::from_entries(3, [(2, 0, 1.0)]).unwrap();
    assert_fails!(a.phi_action(1, &array![0.0, 0.0, f64::NAN]), Error::NonFinite { index, .. } if index == [2]);
    assert_fails!(a.phi_action(1, &array![0.0]), Error::Shape { .. });
    assert_eq!(Reordered::<f64>::from_entries(0, []).unwrap().phi_action(1, &array![]).unwrap().len(), 0);
    assert_eq!(Reordered::from_entries(2, []).unwrap().phi_action(2, &array![2.0, 4.0]).unwrap(), array![1.0, 2.0]);

    let used = allocation_counter::measure(|| {
        let error = Reordered::from_entries(20_000, (1..20_000).flat_map(|i| [(0, i, 1.0), (i, 0, 1.0)])).unwrap_err();
        assert!(matches!(error, Error::NoNarrowBand { .. }) && error.to_string().contains("Krylov"));
    });
    assert_at_most!(used.bytes_max as f64, 8e6);
}

/// Linear elements, whose eigenvectors are sines. `turn` makes the problem oscillatory for complex types.
fn finite_elements_have_their_eigenpairs<T: Tested>(diffusivity: f64, turn: Complex64) {
    let (n, turn) = (255, T::of(turn).wide());
    let mass = toeplitz(n, 1.0, 4.0, 1.0).map(|entry| T::of(entry.into()));
    let stiffness = toeplitz(n, 1.0, -2.0, 1.0).map(|entry| T::of(turn * diffusivity * entry));
    let pair = WithMass::new(mass, stiffness).unwrap();
    let sum = |weight: &dyn Fn(Complex64) -> Complex64| {
        let term = |i: usize, angle: f64| {
            weight(turn * diffusivity * -4.0 * (angle / 2.0).sin().powi(2) / (4.0 + 2.0 * angle.cos()))
                * (angle * (i + 1) as f64).sin()
        };
        Array1::from_shape_fn(n, |i| [1.0, 9.0, 250.0].map(|mode| term(i, PI * mode / 256.0)).iter().sum::<Complex64>())
    };
    for k in 0..3 {
        let x = pair.phi_action(k, &sum(&|_| Complex64::ONE).mapv(T::of)).unwrap();
        assert_at_most!(
            distance(&x, &sum(&|z| phi_scalar(k, z).unwrap())),
            8.0 * T::EPSILON + 2e-13 + 1e-15 * diffusivity,
            "k = {k}"
        );
    }
    // Waves take hundreds of rational steps, whose rounding would show at full precision.
    let settings = if turn.im == 0.0 { Settings::default() } else { Settings::default().tolerance(1e-10) };
    assert_eq!(pair.plan(1..=1, 1.0, &settings).unwrap().report().method, Method::Rational);
}

#[test]
fn finite_elements_need_no_inverse() {
    for diffusivity in [0.5, 64.0, 65_536.0] {
        for_all_scalars!(finite_elements_have_their_eigenpairs(diffusivity, Complex64::ONE));
    }
    finite_elements_have_their_eigenpairs::<Complex64>(256.0, Complex64::I);
}

#[test]
fn uneven_pinned_lumped_and_lopsided_masses_are_right() {
    let (n, width) = (90, |element: usize| 1.07f64.powi(element as i32) * (1.0 + 0.5 * (element as f64).sin()));
    let assemble = |local: &dyn Fn(f64, bool, bool) -> f64| {
        let entry =
            |i: usize, j: usize| (i.max(j)..=i.min(j) + 1).map(|element| local(width(element), i == j, j > i)).sum();
        Banded::from_fn(n, 1, 1, entry)
    };
    let consistent = assemble(&|h, is_diagonal, _| h / if is_diagonal { 3.0 } else { 6.0 });
    let stiffness = assemble(&|h, is_diagonal, is_above| {
        if is_diagonal { -20.0 / h } else { 20.0 / h + if is_above { -3.0 } else { 3.0 } }
    });
    let mut pinned = consistent.clone();
    pinned[(0, 1)] = 0.0;
    let lumped = Banded::from_fn(n, 0, 0, |i, _| width(i) + width(i + 1));
    for mass in [consistent.clone(), pinned, lumped, toeplitz(n, 0.45, 1.0, 0.5), -consistent * 100.0] {
        let quotient = Banded::from_dense(&mass.lu().unwrap().solve_block(&stiffness.to_dense()).unwrap()).unwrap();
        let (pair, b, t) = (
            WithMass::new(mass, stiffness.clone()).unwrap(),
            rough_step(n),
            40.0 / quotient.norm(Norm::Infinity).max(40.0),
        );
        let expected = exact::action(0, t, &quotient, &b) + exact::action(1, t, &quotient, &b) * t;
        for settings in [Settings::default(), Settings::default().method(Method::Taylor)] {
            let mut x = Array1::zeros(n);
            pair.plan(0..=1, t, &settings).unwrap().combine(&[&b, &b], &mut x, &mut Workspace::new()).unwrap();
            assert_at_most!(distance(&x, &expected), 1e-12 * size(&expected));
        }
    }
}

#[test]
fn a_bad_mass_matrix_is_named() {
    let stiffness = || toeplitz(5, 1.0, -2.0, 1.0);
    assert_fails!(
        WithMass::new(toeplitz(5, 1.0, 1.0, 1.0), stiffness()),
        Error::Singular { what: "the mass matrix", pivot: 4, .. }
    );
    assert_fails!(WithMass::new(toeplitz(5, 0.0, 0.0, 0.0), stiffness()), Error::Singular { pivot: 0, .. });
    assert_fails!(WithMass::new(toeplitz(5, 0.0, 1.0, f64::NAN), stiffness()), Error::NonFinite { what: "the mass matrix", index, .. } if index == [0, 1]);
    assert_fails!(WithMass::new(Banded::identity(4), stiffness()), Error::Shape { .. });
    let empty = WithMass::<f64>::new(Banded::identity(0), Banded::identity(0)).unwrap();
    assert_eq!(empty.phi_action(1, &array![]).unwrap().len(), 0);
}

fn derivative_matches_the_block_matrix<T: Tested>(a: &Banded<Complex64>, e: &Banded<Complex64>, k: usize, scale: f64) {
    let n = a.size().min(e.size());
    let cut = |matrix: &Banded<Complex64>, scale: f64| {
        Banded::from_fn(n, 4, 4, |row, column| T::of(matrix[(row, column)] * scale))
    };
    let (a, e, b) = (cut(a, 1.0), cut(e, scale), wavy::<T>(n, 0.0));
    let norm = e.norm(Norm::Infinity).max(1e-300);
    let stacked = Banded::from_fn(2 * n, n, 2 * n, |row, column| match (row / n, column / n) {
        (0, 1) => e[(row, column - n)].wide() / norm,
        (1, 0) => Complex64::ZERO,
        _ => a[(row % n, column % n)].wide(),
    });
    let both = exact::action(
        k,
        1.0,
        &stacked,
        &Array1::from_shape_fn(2 * n, |i| if i < n { Complex64::ZERO } else { b[i - n].wide() }),
    );
    let slope = phi_derivative_action(k, &a, &e, &b).unwrap().mapv(|entry| entry.wide() / norm);
    assert_at_most!(distance(&slope, &both.slice(ndarray::s![..n])), 256.0 * T::EPSILON * size(&both).max(1.0));
}

proptest! {
    #![proptest_config(random::config(32))]

    #[test]
    fn derivatives_are_right_at_any_size_of_e(a in random::complex(1..16, 10.0), e in random::complex(1..16, 1.0), k in 0..4usize, exponent in -25.0..25.0f64) {
        for_all_scalars!(derivative_matches_the_block_matrix(&a, &e, k, 10f64.powf(exponent)));
    }
}

#[test]
fn stiff_derivatives_match_closed_forms_and_central_differences() {
    let (a, b) = (toeplitz(2000, 4e4, -8e4, 4e4), rough_step(2000));
    // d/ds φ₁((1 + s)·A) = φ₀(A) − φ₁(A)
    let along_itself = phi_action(0, &a, &b).unwrap() - phi_action(1, &a, &b).unwrap();
    for scale in [1e-200, 1.0, 1e200] {
        assert_at_most!(
            distance(&(phi_derivative_action(1, &a, &(&a * scale), &b).unwrap() / scale), &along_itself),
            1e-10
        );
    }
    let e = Banded::from_fn(2000, 1, 0, |row, column| if row == column { (row as f64 / 300.0).sin() } else { 0.3 });
    let at = |s: f64| phi_action(2, &((&a + &e * s) * 0.5), &b).unwrap();
    let (mut derivative, mut value, mut slope) =
        (Derivative::new(0..=2, 0.5, &a, &e, &Settings::default()).unwrap(), b.clone(), b.clone());
    derivative.apply(2, &b, &mut value, &mut slope).unwrap();
    assert_at_most!(distance(&value, &at(0.0)), 1e-11);
    assert_at_most!(distance(&slope, &((at(1e-3) - at(-1e-3)) / 2e-3)), 2e-8);
    let warm = allocation_counter::measure(|| {
        derivative.prepare(0..=2, 0.5, &a, &e, &Settings::default()).unwrap();
        derivative.apply(2, &b, &mut value, &mut slope).unwrap();
    });
    assert_eq!(warm.count_total, 0);
}

#[test]
fn a_decay_chain_has_its_sensitivity() {
    let (a, e) = (
        Banded::from_tridiagonal(&[2.0], &[-2.0, -1e15], &[0.0]).unwrap(),
        Banded::from_tridiagonal(&[1.0], &[-1.0, 0.0], &[0.0]).unwrap(),
    );
    assert_at_most!(
        (phi_derivative_action(0, &a, &e, &array![1.0f64, 0.0]).unwrap()[0] + (-2.0f64).exp()).abs(),
        1e-14
    );
}

#[test]
fn a_bad_direction_is_named() {
    let (a, b) = (toeplitz(3, 1.0, -2.0, 1.0), array![1.0, 2.0, 3.0]);
    assert_fails!(phi_derivative_action(1, &a, &toeplitz(3, f64::NAN, 0.0, 0.0), &b), Error::NonFinite { what: "E", index, .. } if index == [1, 0]);
    assert_fails!(phi_derivative_action(1, &a, &a, &array![1.0, f64::NAN, 3.0]), Error::NonFinite { what: "b", index, .. } if index == [1]);
    assert_fails!(phi_derivative_action(1, &a, &Banded::identity(4), &b), Error::Shape { what: "E", .. });
    assert_fails!(phi_derivative_action(1, &a, &(&a * 1e307), &(&b * 1e300)), Error::Overflow { .. });
    assert_eq!(phi_derivative_action(1, &a, &(&a * 0.0), &b).unwrap(), Array1::<f64>::zeros(3));
    assert_eq!(
        phi_derivative_action::<f64>(1, &Banded::identity(0), &Banded::identity(0), &array![]).unwrap().len(),
        0
    );
}
