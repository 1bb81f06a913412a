//! Sums of resolvents Σ_p (s_p·I − tA)⁻¹ Σ_v w_pv·b_v, with eight poles to a lane.
//!
//! The LU factors are not pivoted. The caller admits only matrices for which every
//! s_p·I − tA is diagonally similar to one whose field of values avoids 0.

use super::pack::{Pack, Packable, real};
use super::survey::Band;
use super::{LANES, Lane};
use crate::number::{Arithmetic, Number};
use fearless_simd::{Simd, SimdFloat};

/// Eight complex numbers, as their real parts and their imaginary parts.
pub type ComplexLane<T> = [Lane<<T as Number>::Part>; 2];

/// The shape of the factors. Each row holds, for each group of eight poles, the negated
/// multipliers, the inverse pivot, and the negated rest of the row over the pivot.
#[derive(Clone, Copy, Debug, Default)]
pub struct FactorShape {
    pub size: usize,
    pub lower: usize,
    pub upper: usize,
    pub groups: usize,
}

impl FactorShape {
    pub fn len(&self) -> usize {
        self.size.saturating_mul(self.groups * (self.lower + self.upper + 1))
    }

    /// The solution is kept between margins of zeros.
    pub fn scratch_len(&self) -> usize {
        (self.lower + self.size + self.upper) * self.groups
    }
}

#[inline(always)]
pub fn factor<T: Packable, S: Simd>(
    simd: S,
    band: Band<'_, T>,
    t: f64,
    poles: &[ComplexLane<T>],
    factors: &mut [ComplexLane<T>],
) {
    match (band.lower, band.upper) {
        (1, 1) => factor_rows(simd, Band { lower: 1, upper: 1, ..band }, t, poles, factors),
        _ => factor_rows(simd, band, t, poles, factors),
    }
}

#[inline(always)]
fn factor_rows<T: Packable, S: Simd>(
    simd: S,
    band: Band<'_, T>,
    t: f64,
    poles: &[ComplexLane<T>],
    factors: &mut [ComplexLane<T>],
) {
    let (width, lower) = (band.width(), band.lower);
    let load = Pack::<T, S>::load_parts;
    for row in 0..band.size {
        for (group, pole) in poles.iter().enumerate() {
            let (done, rest) = factors.split_at_mut((row * poles.len() + group) * width);
            // The row of tA − s·I, whose negation is the one to factor.
            let entries = &mut rest[..width];
            for (index, entry) in entries.iter_mut().enumerate() {
                *entry = Pack::<T, S>::splat(simd, band.diagonals[index * band.size + row].times(t)).parts();
            }
            entries[lower] = load(simd, &entries[lower]).add_scaled(load(simd, pole), real::<T, S>(simd, -1.0)).parts();
            for index in lower.saturating_sub(row)..lower {
                let pivot_row = &done[((row + index - lower) * poles.len() + group) * width..][..width];
                let entry = load(simd, &entries[index]);
                for step in 1..=band.upper {
                    let target = &mut entries[index + step];
                    *target = load(simd, target).complex_add_mul(entry, load(simd, &pivot_row[lower + step])).parts();
                }
                entries[index] = entry.complex_mul(load(simd, &pivot_row[lower])).parts();
            }
            let pivot = load(simd, &entries[lower]);
            let inverse =
                pivot.conj().scale(real::<T, S>(simd, -1.0) / pivot.re.mul_add(pivot.re, pivot.im * pivot.im));
            entries[lower] = inverse.parts();
            for entry in &mut entries[lower + 1..] {
                *entry = load(simd, entry).complex_mul(inverse).parts();
            }
        }
    }
}

/// The factors and weights of one sum of resolvents.
#[derive(Clone, Copy, Debug)]
pub struct Resolvents<'a, T: Number> {
    pub shape: FactorShape,
    pub factors: &'a [ComplexLane<T>],
    /// For each vector, one entry for each group of poles.
    pub weights: &'a [ComplexLane<T>],
}

#[inline(always)]
pub fn solve<T: Packable, S: Simd>(
    simd: S,
    sum: Resolvents<'_, T>,
    vectors: &[Lane<T>],
    x: &mut [Lane<T>],
    scratch: &mut [ComplexLane<T>],
) {
    let FactorShape { lower, upper, groups, .. } = sum.shape;
    match (lower, upper, groups, vectors.len() == x.len()) {
        (1, 1, 1, true) => solve_tridiagonal::<T, S, 1>(simd, sum, vectors, x, scratch),
        (1, 1, 2, true) => solve_tridiagonal::<T, S, 2>(simd, sum, vectors, x, scratch),
        (1, 1, 3, true) => solve_tridiagonal::<T, S, 3>(simd, sum, vectors, x, scratch),
        _ => solve_band(simd, sum, vectors, x, scratch),
    }
}

/// total + weight·entry
#[inline(always)]
fn add_weighted<T: Packable, S: Simd>(simd: S, total: Pack<T, S>, weight: &ComplexLane<T>, entry: T) -> Pack<T, S> {
    total.add_mul(Pack::load_parts(simd, weight), Pack::splat(simd, entry))
}

/// Carries the recurrences in registers, which takes a third off their latency.
#[inline(always)]
fn solve_tridiagonal<T: Packable, S: Simd, const G: usize>(
    simd: S,
    sum: Resolvents<'_, T>,
    vector: &[Lane<T>],
    x: &mut [Lane<T>],
    scratch: &mut [ComplexLane<T>],
) {
    let load = Pack::<T, S>::load_parts;
    let rows = &sum.factors.as_chunks::<3>().0.as_chunks::<G>().0[..sum.shape.size];
    let (partial, weights) = (&mut scratch.as_chunks_mut::<G>().0[..rows.len()], &sum.weights[..G]);
    let mut carried = [Pack::zero(simd); G];
    for ((row, partial), &entry) in rows.iter().zip(partial.iter_mut()).zip(vector.as_flattened()) {
        for g in 0..G {
            let weighted = load(simd, &weights[g]).mul(Pack::splat(simd, entry));
            carried[g] = weighted.complex_add_mul(carried[g], load(simd, &row[g][0]));
            partial[g] = carried[g].complex_mul(load(simd, &row[g][1])).parts();
        }
    }
    carried = [Pack::zero(simd); G];
    x[x.len() - 1] = [T::zero(); LANES];
    for ((row, partial), out) in rows.iter().zip(&*partial).zip(&mut x.as_flattened_mut()[..rows.len()]).rev() {
        for g in 0..G {
            carried[g] = load(simd, &partial[g]).complex_add_mul(carried[g], load(simd, &row[g][2]));
        }
        let mut total = carried[0];
        for part in &carried[1..] {
            total = total.add(*part);
        }
        *out = total.sum();
    }
}

#[inline(always)]
fn solve_band<T: Packable, S: Simd>(
    simd: S,
    sum: Resolvents<'_, T>,
    vectors: &[Lane<T>],
    x: &mut [Lane<T>],
    scratch: &mut [ComplexLane<T>],
) {
    let FactorShape { size, lower, upper, groups } = sum.shape;
    let (width, stride, vectors) = (lower + upper + 1, x.len() * LANES, vectors.as_flattened());
    let load = Pack::<T, S>::load_parts;
    scratch[..lower * groups].fill(Pack::<T, S>::zero(simd).parts());
    scratch[(lower + size) * groups..].fill(Pack::<T, S>::zero(simd).parts());
    for row in 0..size {
        for group in 0..groups {
            let mut value = Pack::zero(simd);
            for (v, weights) in sum.weights.chunks_exact(groups).enumerate() {
                value = add_weighted(simd, value, &weights[group], vectors[v * stride + row]);
            }
            for (index, multiplier) in sum.factors[(row * groups + group) * width..][..lower].iter().enumerate() {
                value =
                    value.complex_add_mul(load(simd, &scratch[(row + index) * groups + group]), load(simd, multiplier));
            }
            scratch[(row + lower) * groups + group] = value.parts();
        }
    }
    x[x.len() - 1] = [T::zero(); LANES];
    for row in (0..size).rev() {
        let mut total = Pack::zero(simd);
        for group in 0..groups {
            let entries = &sum.factors[(row * groups + group) * width + lower..][..=upper];
            let solution = &mut scratch[(row + lower) * groups + group..];
            let mut value = load(simd, &solution[0]).complex_mul(load(simd, &entries[0]));
            for step in (1..=upper).rev() {
                value = value.complex_add_mul(load(simd, &solution[step * groups]), load(simd, &entries[step]));
            }
            solution[0] = value.parts();
            total = total.add(value);
        }
        x.as_flattened_mut()[row] = total.sum();
    }
}
