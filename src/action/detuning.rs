//! A spectrum that is shifted along the imaginary axis, at the cost of the unshifted one.
//!
//! Let the modes that last lie around iω. Then exp(tA) is e^(iω)·exp(tA − iω), and any method computes the second factor
//! without resolving the frequency ω. If the origin is far from the spectrum, the other orders follow from exp by
//! φ_k(Z) = Z⁻¹·(φ_(k−1)(Z) − I/(k − 1)!).

use super::mass::Mass;
use super::problem::Problem;
use super::scaling::Scalings;
use super::settings::Report;
use super::shifted_system::{EliminationScratch, Part, Shift, ShiftedSystem, SolveScratch, SystemCosts};
use crate::accuracy::growth::fill_smooth_probe;
use crate::banded::Banded;
use crate::error::Result;
use crate::kernels::{FieldOfValuesBox, HasKernels};
use crate::number::orders::{INVERSE_FACTORIAL, Orders};
use crate::number::{Arithmetic, Number, max_or_nan};
use crate::scalar::Scalar;
use crate::simd::{Aligned, LANES, Lane};
use crate::support::packing::{convert, inner_product, two_norm};
use num_complex::Complex64;

/// A frequency below this costs too little to be worth removing. Tuned.
const LEAST_FREQUENCY: f64 = 30.0;
/// The frequency must be this many times the spread of the lasting modes about it. Tuned.
const LEAST_SEPARATION: f64 = 2.0;
/// The solves that bring out the least damped modes, and those that estimate the norm of the inverse. Tuned.
const INVERSE_ITERATIONS: usize = 5;
/// The norm of the inverse is taken to be this many times what the iteration saw. Tuned.
const INVERSE_SAFETY: f64 = 2.0;
/// The most by which dividing by tA may amplify the error of exp, relative to the scale of φ_k. Tuned.
const LARGEST_AMPLIFICATION: f64 = 300.0;
/// Shifting rounds the diagonal, so it is not tried where ε·‖tA‖, as it reaches the result, passes this. Tuned.
const LARGEST_SHIFT_ROUNDING: f64 = 1e-3;
/// The matrix whose inverse brings out the least damped modes is kept this many times ε·‖tA‖ from singular. Tuned.
const DISTANCE_FROM_SINGULAR: f64 = 64.0;
/// Detuning is looked into once the cheapest method costs this many times what that takes. Tuned.
const WORTHWHILE_COST_RATIO: f64 = 3.0;

/// The cost in cycles above which a method should wait until detuning has been looked into. It is infinite where there
/// is nothing to detune.
pub(super) fn threshold<T: Scalar>(problem: &Problem<'_, T>) -> f64 {
    let norm = problem.gershgorin.norm;
    if !T::IS_COMPLEX
        || !problem.checks_growth
        || norm < LEAST_FREQUENCY
        || T::PRECISION * norm > LARGEST_SHIFT_ROUNDING
    {
        return f64::INFINITY;
    }
    let costs = SystemCosts::new(problem);
    if costs.bytes > problem.limits.memory {
        return f64::INFINITY;
    }
    WORTHWHILE_COST_RATIO * (costs.factor + INVERSE_ITERATIONS as f64 * costs.solve)
}

#[derive(Clone, Debug, Default)]
pub(super) struct Detuning<T: Scalar> {
    /// ω/t, which the scalar type holds exactly.
    shift: T,
    frequency: f64,
    /// The map (tA)⁻¹, if an order above 0 is wanted.
    inverse: ShiftedSystem<T>,
    /// The error of φ_k over that of exp, each relative to its own scale.
    amplification: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct DetuningScratch<T: Scalar> {
    vector: Aligned<T::Promoted>,
    image: Aligned<T::Promoted>,
    solves: SolveScratch<T>,
    /// The vector that exp acts on.
    pub start: Aligned<T>,
    /// A − iω/t, or with a mass matrix K − (iω/t)·M.
    pub matrix: Banded<T>,
    pub mass: Option<Mass<T>>,
}

impl<T: Scalar> Detuning<T> {
    /// Looks for a frequency to remove. If there is one, it leaves the detuned matrices in `scratch` and returns true.
    pub fn prepare(
        &mut self,
        problem: &Problem<'_, T>,
        scalings: &mut Scalings,
        scratch: &mut DetuningScratch<T>,
        elimination: &mut EliminationScratch<T>,
    ) -> Result<bool> {
        let field = scalings.plain(problem).field;
        let Some(frequency) = self.lasting_frequency(problem, field, scratch, elimination)? else { return Ok(false) };
        self.shift = T::narrow(Complex64::new(0.0, frequency / problem.t));
        self.frequency = self.shift.widen().im * problem.t;
        self.amplification = 1.0;
        if problem.orders.highest > 0 {
            self.inverse.factor(
                problem,
                Shift { of_mass: 0.0, of_band: -problem.t, part: Part::Whole },
                elimination,
            )?;
            let inverse_norm = INVERSE_SAFETY * self.inverse_norm(problem, scratch)?;
            for k in problem.orders.iter() {
                // The scale of φ_k is at least 1/k!, and about that of exp over ω^k.
                let ratio = (field.right.max(0.0).exp() / INVERSE_FACTORIAL[k]).min(frequency.abs().powi(k as i32));
                self.amplification = max_or_nan(inverse_norm.powi(k as i32) * ratio, self.amplification);
            }
        }
        let largest = LARGEST_AMPLIFICATION.min(LARGEST_SHIFT_ROUNDING / (T::PRECISION * problem.gershgorin.norm));
        if self.amplification.is_nan() || self.amplification > largest || !self.frequency.is_finite() {
            return Ok(false);
        }
        self.detune(problem, scratch)?;
        Ok(true)
    }

    /// Fills the scratch's vector with the caller's first one, or else with a probe that has a smooth part.
    fn load(problem: &Problem<'_, T>, given: Option<&[Lane<T>]>, scratch: &mut DetuningScratch<T>) -> Result<()> {
        let len = problem.band.size.div_ceil(LANES);
        scratch.vector.resize_expecting(len, || 0)?;
        scratch.image.resize_expecting(len, || 0)?;
        scratch.vector.lanes_mut().fill(Default::default());
        match given {
            Some(given) => convert(given, scratch.vector.lanes_mut()),
            None => fill_smooth_probe(&mut scratch.vector.flat_mut()[..problem.band.size]),
        }
        Ok(())
    }

    /// Replaces the scratch's vector by its image over the norm of that, and returns the norm.
    fn iterate(&self, scratch: &mut DetuningScratch<T>) -> Result<f64> {
        self.inverse.solve(scratch.vector.lanes_mut(), &mut scratch.solves)?;
        let norm = two_norm(scratch.vector.lanes());
        T::Promoted::kernels().scale(1.0 / norm, scratch.vector.lanes_mut());
        Ok(norm)
    }

    /// The frequency of the least damped modes, if they have one in common. Those modes belong to the right end of the
    /// field of values, so inverse iteration on the Hermitian part finds them.
    fn lasting_frequency(
        &mut self,
        problem: &Problem<'_, T>,
        field: FieldOfValuesBox,
        scratch: &mut DetuningScratch<T>,
        elimination: &mut EliminationScratch<T>,
    ) -> Result<Option<f64>> {
        Self::load(problem, problem.given, scratch)?;
        if field.right - field.left > 1.0 {
            let of_mass = field.right + 1.0 + DISTANCE_FROM_SINGULAR * f64::EPSILON * problem.gershgorin.norm;
            self.inverse.factor(
                problem,
                Shift { of_mass, of_band: problem.t, part: Part::Hermitian(None) },
                elimination,
            )?;
            (0..INVERSE_ITERATIONS).try_for_each(|_| self.iterate(scratch).map(drop))?;
        }
        // With x the vector, the quotient is x*·tA·x/x*·M·x, and the spread is that of tA·x about its multiple of M·x.
        let DetuningScratch { vector, image, .. } = scratch;
        problem.band.multiply(problem.t, vector.flat(), image.flat_mut());
        let numerator = inner_product(vector.lanes(), image.lanes());
        let of_image = two_norm(image.lanes());
        match problem.mass {
            Some((mass, _)) => mass.multiply(1.0, vector.flat(), image.flat_mut()),
            None => image.lanes_mut().copy_from_slice(vector.lanes()),
        }
        let quotient = numerator / inner_product(vector.lanes(), image.lanes());
        let spread = ((of_image / two_norm(image.lanes())).powi(2) - quotient.norm_sqr()).abs().sqrt();
        Ok(Some(quotient.im)
            .filter(|frequency| frequency.abs() >= LEAST_FREQUENCY && frequency.abs() >= LEAST_SEPARATION * spread))
    }

    fn inverse_norm(&self, problem: &Problem<'_, T>, scratch: &mut DetuningScratch<T>) -> Result<f64> {
        Self::load(problem, None, scratch)?;
        let size = two_norm(scratch.vector.lanes());
        let first = self.iterate(scratch)? / size;
        (1..INVERSE_ITERATIONS).try_fold(first, |largest, _| Ok(max_or_nan(self.iterate(scratch)?, largest)))
    }

    fn detune(&self, problem: &Problem<'_, T>, scratch: &mut DetuningScratch<T>) -> Result<()> {
        let band = problem.band;
        let reach = problem.mass.map_or(0, |(mass, _)| mass.reach());
        let matrix = &mut scratch.matrix;
        matrix.reset(band.size, band.lower.max(reach), band.upper.max(reach))?;
        band.entries().for_each(|(row, column, entry)| matrix[(row, column)] = entry);
        match problem.mass {
            Some((mass, _)) => {
                mass.entries().for_each(|(row, column, entry)| matrix[(row, column)] -= self.shift * entry)
            }
            None => (0..band.size).for_each(|row| matrix[(row, row)] -= self.shift),
        }
        scratch.mass = problem.mass.map(|(_, mass)| mass.for_stiffness(matrix));
        Ok(())
    }

    /// The problem of exp for the detuned matrices in `scratch`. With the caller's vectors, it has their `start`.
    pub fn problem<'a>(&self, outer: &Problem<'a, T>, scratch: &'a DetuningScratch<T>) -> Result<Problem<'a, T>> {
        let mass = outer.mass.map(|(mass, _)| mass).zip(scratch.mass.as_ref());
        let proxy = scratch.mass.as_ref().map_or(&scratch.matrix, |mass| &mass.proxy);
        Ok(Problem {
            orders: Orders::default(),
            band: scratch.matrix.occupied_band(),
            mass,
            gershgorin: proxy.with_gershgorin_bounds(outer.t)?.1,
            tolerance: outer.tolerance / self.amplification,
            given: outer.given.map(|_| scratch.start.lanes()),
            entry_error: outer.entry_error + T::PRECISION,
            ..*outer
        })
    }

    /// The report for φ_k, from that of the detuned exp.
    pub fn report(&self, outer: &Problem<'_, T>, of_exp: Report) -> Report {
        let of_shift = (T::PRECISION + outer.entry_error) * outer.gershgorin.norm;
        Report {
            products: of_exp.products + 2 * outer.orders.highest,
            error: self.amplification * of_exp.error,
            is_bound: of_exp.is_bound && outer.orders.highest == 0,
            rounding_estimate: self.amplification * (of_exp.rounding_estimate + of_shift),
            ..of_exp
        }
    }

    /// Sets the scratch's vector to Σ_j (tA)^(−j)·Σ_k `weight(j, k)`·b_k by Horner's rule, where b_k is `vectors[k − first]`.
    fn sum_of_powers(
        &self,
        first: usize,
        vectors: &[Lane<T>],
        len: usize,
        weight: impl Fn(usize, usize) -> f64,
        scratch: &mut DetuningScratch<T>,
    ) -> Result<()> {
        let DetuningScratch { vector: sum, solves, .. } = scratch;
        sum.resize_expecting(len, || 0)?;
        sum.lanes_mut().fill(Default::default());
        for power in (0..first + vectors.len() / len).rev() {
            for (k, vector) in (first..).zip(vectors.chunks_exact(len)).filter(|&(k, _)| weight(power, k) != 0.0) {
                let weight = weight(power, k);
                for (sum, entry) in sum.flat_mut().iter_mut().zip(vector.as_flattened()) {
                    *sum += Number::narrow(entry.widen() * weight);
                }
            }
            if power > 0 {
                self.inverse.solve(sum.lanes_mut(), solves)?;
            }
        }
        Ok(())
    }

    /// Sets the scratch's `start` to Σ_k (tA)^(−k)·b_k, times a power of two that keeps it from underflow. Returns the exponent.
    pub fn start(
        &self,
        first: usize,
        vectors: &[Lane<T>],
        len: usize,
        scratch: &mut DetuningScratch<T>,
    ) -> Result<i32> {
        self.sum_of_powers(first, vectors, len, |power, k| f64::from(power == k), scratch)?;
        let size = T::Promoted::kernels().max_magnitude(scratch.vector.flat());
        let exponent = if size.is_normal() { -crate::number::binary_exponent(size) } else { 0 };
        crate::support::packing::rescale(1.0, exponent, scratch.vector.lanes_mut());
        scratch.start.resize_expecting(len, || 0)?;
        convert(scratch.vector.lanes(), scratch.start.lanes_mut());
        Ok(exponent)
    }

    /// Turns x, the detuned exp of the [`start`](Self::start) with this `exponent`, into Σ_k φ_k(tA)·b_k.
    pub fn finish(
        &self,
        first: usize,
        vectors: &[Lane<T>],
        exponent: i32,
        x: &mut [Lane<T>],
        scratch: &mut DetuningScratch<T>,
    ) -> Result<()> {
        let weight = |power: usize, k: usize| if (1..=k).contains(&power) { INVERSE_FACTORIAL[k - power] } else { 0.0 };
        self.sum_of_powers(first, vectors, x.len(), weight, scratch)?;
        let phase = Complex64::from_polar(1.0, self.frequency).times_power_of_two(-exponent);
        for (x, polynomial) in x.as_flattened_mut().iter_mut().zip(scratch.vector.flat()) {
            *x = T::narrow(phase * x.widen() - polynomial.widen());
        }
        Ok(())
    }
}
