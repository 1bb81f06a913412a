//! The operators that users bring, on n points. Each has one parameter, which is 1 in the benchmark.

use ndarray::Array1;
use num_complex::Complex64;
use phiband::Banded;
use std::f64::consts::PI;

/// The matrix of a size and a parameter.
pub type Family<T> = fn(usize, f64) -> Banded<T>;

pub const STIFF: [(&str, Family<f64>); 14] = [
    ("heat", heat),
    ("pinned ends", |n, p| without_rows(heat(n, p), [0, n - 1])),
    ("growing", |n, p| heat(n, 1.0).shifted(5.0 * p)),
    ("sphere", sphere),
    ("Allen–Cahn Jacobian", allen_cahn),
    ("Black–Scholes", |n, p| black_scholes(n, 0.2, 0.05 * p)),
    ("low volatility", |n, p| black_scholes(n, 0.05, 0.1 * p) * 5.0),
    ("Péclet 100", |n, p| advection(n, 100.0 * p)),
    ("Péclet 1000", |n, p| advection(n, 1000.0 * p)),
    ("Brusselator Jacobian", brusselator),
    ("Kuramoto–Sivashinsky Jacobian", kuramoto),
    ("Fokker–Planck", fokker_planck),
    ("stretched grid", stretched),
    ("birth–death", birth_death),
];

/// `row(i, x)` gives the entries below, on and above the diagonal at x = (i + 1)/(n + 1).
fn tridiagonal(n: usize, row: impl Fn(f64, f64) -> [f64; 3]) -> Banded<f64> {
    Banded::from_fn(n, 1, 1, |i, j| row(i as f64, (i + 1) as f64 / (n + 1) as f64)[j + 1 - i])
}

fn inverse_square(n: usize) -> f64 {
    ((n + 1) as f64).powi(2)
}

fn without_rows(mut a: Banded<f64>, rows: [usize; 2]) -> Banded<f64> {
    for row in rows {
        (row.saturating_sub(1)..a.size().min(row + 2)).for_each(|column| a[(row, column)] = 0.0);
    }
    a
}

pub fn heat(n: usize, diffusivity: f64) -> Banded<f64> {
    tridiagonal(n, |_, _| [1.0, -2.0, 1.0]) * (0.01 * diffusivity * inverse_square(n))
}

/// Radial diffusion in 1 + 2·`power` dimensions, closed outside.
fn sphere(n: usize, power: f64) -> Banded<f64> {
    let exponent = 2.0 * power.min(2.0);
    let row = |i: f64, _| {
        let [inner, outer] = [i.powf(exponent), if i + 1.0 < n as f64 { (i + 1.0).powf(exponent) } else { 0.0 }];
        let volume = ((i + 1.0).powf(exponent + 1.0) - i.powf(exponent + 1.0)) / (exponent + 1.0);
        [inner, -inner - outer, outer].map(|flux| flux / volume)
    };
    tridiagonal(n, row) * (0.01 * inverse_square(n))
}

fn allen_cahn(n: usize, rate: f64) -> Banded<f64> {
    let reaction = |_, x: f64| [0.0, 5.0 * rate * (1.0 - 3.0 * (0.6 * (4.0 * (9.0 * x).sin()).tanh()).powi(2)), 0.0];
    heat(n, 0.5) + tridiagonal(n, reaction)
}

fn black_scholes(n: usize, volatility: f64, rate: f64) -> Banded<f64> {
    tridiagonal(n, |i, _| {
        let [diffusion, drift] = [(volatility * i).powi(2) / 2.0, rate * i / 2.0];
        [diffusion - drift, -2.0 * diffusion - rate, diffusion + drift]
    })
}

fn advection(n: usize, peclet: f64) -> Banded<f64> {
    tridiagonal(n, |_, x| {
        let [diffusion, drift] = [inverse_square(n) / peclet, (1.0 + 0.3 * (6.0 * x).sin()) * (n + 1) as f64 / 2.0];
        [diffusion + drift, -2.0 * diffusion, diffusion - drift].map(|entry| entry / 2.0)
    })
}

/// Two species, interleaved.
fn brusselator(n: usize, rate: f64) -> Banded<f64> {
    let diffusion = 0.02 * inverse_square(n / 2);
    Banded::from_fn(n, 2, 2, |row, column| {
        let [u, v] = [1.0 + 0.5 * (2.0 * PI * (row / 2 + 1) as f64 / (n / 2 + 1) as f64).sin(), 3.0];
        let reaction = [[2.0 * u * v - 4.0, u * u], [3.0 - 2.0 * u * v, -u * u]][row % 2][column % 2];
        let spreading = [-2.0 * diffusion, 0.0, diffusion][row.abs_diff(column)];
        (spreading + if row / 2 == column / 2 { rate * reaction } else { 0.0 }) / 2.0
    })
}

/// −∂⁴ − ∂² − ∂u on n/2 points of [0, 100].
fn kuramoto(n: usize, amplitude: f64) -> Banded<f64> {
    let h = 100.0 / (n / 2 + 1) as f64;
    Banded::from_fn(n / 2, 2, 2, |row, column| {
        let (slot, u) = (column + 2 - row, 2.0 * amplitude * (0.7 * (column + 1) as f64 * h).sin());
        [-1.0, 4.0, -6.0, 4.0, -1.0][slot] / h.powi(4)
            + [0.0, -1.0, 2.0, -1.0, 0.0][slot] / (h * h)
            + [0.0, u, 0.0, -u, 0.0][slot] / (2.0 * h)
    })
}

fn fokker_planck(n: usize, stiffness: f64) -> Banded<f64> {
    let h = 20.0 / (n + 1) as f64;
    tridiagonal(n, |_, share| {
        let x = 20.0 * share - 10.0;
        [
            1.0 / (h * h) - stiffness * (x - h) / (2.0 * h),
            -2.0 / (h * h),
            1.0 / (h * h) + stiffness * (x + h) / (2.0 * h),
        ]
    })
}

fn stretched(n: usize, widest: f64) -> Banded<f64> {
    let width = |i: f64| 1e-5 * (1e4 * widest).powf(i / (n - 1) as f64);
    tridiagonal(n, |i, _| {
        let flux = |j: f64| if (0.0..n as f64).contains(&j) { 0.002 / (width(i) + width(j)) / width(i) } else { 0.0 };
        [flux(i - 1.0), -flux(i - 1.0) - flux(i + 1.0), flux(i + 1.0)]
    })
}

fn birth_death(n: usize, rate: f64) -> Banded<f64> {
    let births = 0.4 * rate * n as f64;
    tridiagonal(n, |i, _| [births, -i - if i + 1.0 < n as f64 { births } else { 0.0 }, i + 1.0])
}

/// Its spectrum lies in i·`rate`·[−4.1, 0.1].
pub fn schroedinger(n: usize, rate: f64) -> Banded<Complex64> {
    tridiagonal(n, |i, _| [1.0, -2.0 - 0.1 * (i / 100.0).sin(), 1.0]).map(|entry| Complex64::I * rate * entry)
}

/// Pressures and velocities in turn. Its spectral radius is at most 2.1·`rate`.
pub fn staggered_wave(n: usize, rate: f64) -> Banded<f64> {
    let speed = |i: f64| rate * (1.0 + 0.05 * (i / 100.0).sin());
    tridiagonal(n, |i, _| [-speed(i - 1.0), 0.0, speed(i)])
}

/// u′ = v and v′ = c²u″, interleaved. Its spectral radius is 2·`rate`, and its norm the square of that.
pub fn string(n: usize, rate: f64) -> Banded<f64> {
    Banded::from_fn(n, 3, 1, |row, column| match row % 2 {
        0 => f64::from(column == row + 1),
        _ => rate * rate * [1.0, 0.0, -2.0, 0.0, 1.0][column + 3 - row],
    })
}

/// Five-point diffusion on a square of `side` points a side, with a flow of this cell Péclet number across it.
pub fn square(side: usize, diffusion: f64, peclet: f64) -> Banded<f64> {
    Banded::from_fn(side * side, side, side, |row, column| {
        let is_neighbour = row.abs_diff(column) == side || (row.abs_diff(column) == 1 && row / side == column / side);
        let upstream = if column < row { 1.0 } else { -1.0 };
        diffusion * if row == column { -4.0 } else { f64::from(is_neighbour) * (1.0 + upstream * peclet / 2.0) }
    })
}

/// A step plus noise.
pub fn rough_step(n: usize) -> Array1<f64> {
    Array1::from_shape_fn(n, |i| f64::from(3 * i < n) + 0.1 * ((i * i) as f64).sin())
}
