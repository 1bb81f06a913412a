//! The past steps, as modified divided differences (Shampine and Gordon, 1975).
//!
//! With ψ_i the time since the i-th point before the newest, a quantity at the time s after the newest is its value there
//! plus Σ_(j≥1) Φ_j·N_j(s), where N_j(s) = Π_(i<j) (s + ψ_i)/ψ_(i+1). With equal steps, Φ_j is the backward difference ∇^j.

use super::vector::Vector;
use crate::MAX_ORDER;
use crate::error::Result;
use crate::scalar::Scalar;

/// The most differences that are kept. A predictor with q points needs φ_q, so q is at most [`MAX_ORDER`]. Derived.
pub(super) const MAX_DIFFERENCES: usize = MAX_ORDER;

/// m!, for the degrees of a [`Polynomial`]. Derived.
const FACTORIAL: Polynomial = [1.0, 1.0, 2.0, 6.0, 24.0, 120.0, 720.0, 5040.0, 40320.0];

/// The coefficients of a polynomial in θ, from the constant term up.
type Polynomial = [f64; MAX_DIFFERENCES + 1];

#[derive(Clone, Debug, Default)]
pub(super) struct History<T: Scalar> {
    /// ψ₀ = 0, ψ₁, …
    ages: [f64; MAX_DIFFERENCES + 1],
    /// How many differences there are.
    depth: usize,
    /// Φ₁, Φ₂, … of the state y.
    states: [Vector<T>; MAX_DIFFERENCES],
    /// Φ₁, Φ₂, … of the slope F.
    slopes: [Vector<T>; MAX_DIFFERENCES],
}

/// polynomial·(θ + constant)·factor
fn times_linear(polynomial: Polynomial, constant: f64, factor: f64) -> Polynomial {
    std::array::from_fn(|m| factor * (constant * polynomial[m] + m.checked_sub(1).map_or(0.0, |m| polynomial[m])))
}

fn constant_one() -> Polynomial {
    std::array::from_fn(|m| f64::from(m == 0))
}

/// γ, the mean over the step of the polynomial that is 0 at the `ages`, given in steps, and 1 at the step's end.
pub(super) fn error_constant(ages: impl Iterator<Item = f64>) -> f64 {
    let polynomial = ages.fold(constant_one(), |product, age| times_linear(product, age, 1.0 / (1.0 + age)));
    polynomial.iter().zip(1..).map(|(coefficient, m)| coefficient / f64::from(m)).sum()
}

impl<T: Scalar> History<T> {
    pub fn reset(&mut self, n: usize) -> Result<()> {
        self.forget();
        self.states.iter_mut().chain(&mut self.slopes).try_for_each(|vector| vector.reset(n))
    }

    pub fn forget(&mut self) {
        self.depth = 0;
    }

    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Φ_j of the state, for j from 1.
    pub fn state(&self, j: usize) -> &Vector<T> {
        &self.states[j - 1]
    }

    /// Φ_j of the slope, for j from 1.
    pub fn slope(&self, j: usize) -> &Vector<T> {
        &self.slopes[j - 1]
    }

    /// ψ_i/h
    pub fn age(&self, i: usize, h: f64) -> f64 {
        self.ages[i] / h
    }

    /// The terms of the polynomial through so many `points` of the state, at the time `s`, less its newest value.
    pub fn state_change(&self, points: usize, s: f64) -> impl Iterator<Item = (f64, &Vector<T>)> {
        self.basis_values(points, s).zip(&self.states)
    }

    /// Like [`state_change`](Self::state_change), for the slope.
    pub fn slope_change(&self, points: usize, s: f64) -> impl Iterator<Item = (f64, &Vector<T>)> {
        self.basis_values(points, s).zip(&self.slopes)
    }

    /// N₁(s), N₂(s), … for the polynomial through so many `points`.
    fn basis_values(&self, points: usize, s: f64) -> impl Iterator<Item = f64> {
        self.ages[..points].windows(2).scan(1.0, move |value, ages| {
            *value *= (s + ages[0]) / ages[1];
            Some(*value)
        })
    }

    /// The defect for a step of `h` with so many `points`. `f` is the newest slope.
    pub fn defect<'a>(&'a self, f: &'a Vector<T>, points: usize, h: f64) -> Defect<'a, T> {
        let mut polynomials = [constant_one(); MAX_DIFFERENCES];
        for j in 1..points {
            polynomials[j] = times_linear(polynomials[j - 1], self.age(j - 1, h), h / self.ages[j]);
        }
        let derivatives = polynomials.map(|polynomial| std::array::from_fn(|m| polynomial[m] * FACTORIAL[m]));
        Defect { history: self, f, h, points, derivatives }
    }

    /// Adds the end of a step of `h`, from the changes in the state and in the slope. Keeps up to `depth` differences.
    pub fn push(&mut self, h: f64, state: &Vector<T>, slope: &Vector<T>, depth: usize) {
        let depth = depth.min(self.depth + 1).min(MAX_DIFFERENCES);
        let mut factors = [0.0; MAX_DIFFERENCES];
        factors.iter_mut().zip(self.basis_values(depth, h)).for_each(|(factor, value)| *factor = value);
        state.push_difference(&factors[..depth - 1], &mut self.states);
        slope.push_difference(&factors[..depth - 1], &mut self.slopes);
        for i in (1..=depth).rev() {
            self.ages[i] = self.ages[i - 1] + h;
        }
        self.depth = depth;
    }
}

/// d(θ) = h·F̂(θ) − dŶ/dθ at the time θ·h after the newest point. F̂ and Ŷ are the polynomials through the last slopes and states.
pub(super) struct Defect<'a, T: Scalar> {
    history: &'a History<T>,
    f: &'a Vector<T>,
    h: f64,
    /// The degree of d is one less than this.
    pub points: usize,
    /// For each j, the derivatives of N_j(θh) at θ = 0.
    derivatives: [Polynomial; MAX_DIFFERENCES],
}

/// An upper triangular matrix of weights, by rows.
pub(super) type Triangle = [[f64; MAX_DIFFERENCES]; MAX_DIFFERENCES];

impl<T: Scalar> Defect<'_, T> {
    /// Sets each of `results[i]` to the sum over m ≥ i of `weights[i][m]` times the m-th derivative of d at θ = 0.
    pub fn combine<W: Scalar>(&self, weights: &Triangle, results: &mut [Vector<W>]) {
        // Difference j of the slope and difference j + 1 of the state are the last to reach derivative j. In this order of the
        // vectors, each result so takes those from some place on.
        let slope = |j: usize| if j == 0 { self.f } else { self.history.slope(j) };
        let count = 2 * self.points - 1;
        let vectors =
            (0..count).map(|place| if place % 2 == 0 { slope(place / 2) } else { self.history.state(place / 2 + 1) });
        let mut factors = [[0.0; MAX_DIFFERENCES]; 2 * MAX_DIFFERENCES];
        for (place, factors) in factors[..count].iter_mut().enumerate() {
            let (derivatives, scale) = match place % 2 {
                0 => (&self.derivatives[place / 2][..], self.h),
                _ => (&self.derivatives[place / 2 + 1][1..], -1.0),
            };
            for (factor, weights) in factors.iter_mut().zip(weights) {
                *factor = scale
                    * weights.iter().zip(derivatives).map(|(weight, derivative)| weight * derivative).sum::<f64>();
            }
        }
        Vector::set_staggered(results, vectors, &factors);
    }
}
