//! One scheme, factored and ready for vectors. It works in double precision for every scalar type.

use super::quick::QuickScheme;
use super::scheme::RationalScheme;
use super::sweeps::PoleSweeps;
use crate::action::problem::Problem;
use crate::action::substeps;
use crate::error::{Result, try_resize};
use crate::kernels::{ComplexLane, Shifted, Weighted, lay_out};
use crate::number::Number;
use crate::scalar::Scalar;
use crate::simd::{Aligned, LANES, Lane};
use crate::support::packing::convert;
use num_complex::Complex64;

/// Above so many bytes, fresh memory for the factors of a narrow band costs more than computing them again for each of a few
/// solves. Tuned.
const LARGE_FACTORS: usize = 24 << 20;
/// The most diagonals of a band that counts as narrow. Tuned.
const NARROW_WIDTH: usize = 9;
/// The most solves, over all steps and vectors, that count as few. Tuned.
const FEW_SOLVES: f64 = 4.0;
/// The complex lanes that a tile should take. Tuned.
const TILE_LANES: usize = 1024;

#[derive(Clone, Debug, Default)]
pub(in crate::action) struct Resolvents<T: Scalar> {
    /// tA/steps, as [`Shifted`] lays it out.
    rows: Vec<T::Promoted>,
    /// M in the same layout. It is empty without a mass matrix.
    mass: Vec<T::Promoted>,
    bandwidths: [usize; 2],
    groups: usize,
    steps: usize,
    tile: usize,
    stores_factors: bool,
    /// The stored factors, for one batch of poles after another.
    factors: Aligned<f64>,
    /// The poles, and then their weights for each order from 0.
    nodes: Vec<ComplexLane>,
    /// The approximant and the highest order that a short matrix's nodes were last set for.
    nodes_of: Option<(usize, usize)>,
}

#[derive(Clone, Debug, Default)]
pub(in crate::action) struct ResolventScratch<T: Scalar> {
    pub(super) lanes: Aligned<f64>,
    weights: Vec<ComplexLane>,
    /// The vectors and then the result, in double precision.
    promoted: Aligned<T::Promoted>,
    chain: Aligned<T::Promoted>,
    /// M times each vector.
    weighed: Aligned<T::Promoted>,
}

/// The lanes of poles to solve for. For a real matrix, the conjugate poles give the conjugate sum.
pub(super) fn groups<T: Number>(groups_in_upper_half: usize) -> usize {
    groups_in_upper_half * if T::IS_COMPLEX { 2 } else { 1 }
}

/// Whether the factors for so many `groups` of poles are stored. Otherwise each solve computes them again.
pub(super) fn keeps_factors<T: Scalar>(problem: &Problem<'_, T>, groups: usize, steps: f64) -> bool {
    let [lower, upper] = bandwidths(problem);
    let width = lower + upper + 1;
    let per_row = if width == 3 && problem.mass.is_none() { 1 } else { width };
    let bytes = (problem.band.size + lower).saturating_mul(per_row * groups * size_of::<ComplexLane>());
    let is_cheap_to_repeat = width <= NARROW_WIDTH && steps * problem.vectors <= FEW_SOLVES;
    bytes <= if is_cheap_to_repeat { LARGE_FACTORS } else { usize::MAX }.min(problem.limits.memory / 2)
}

fn bandwidths<T: Scalar>(problem: &Problem<'_, T>) -> [usize; 2] {
    let reach = problem.mass.map_or(0, |(mass, _)| mass.reach());
    Shifted::<T>::padded(problem.band.lower.max(reach), problem.band.upper.max(reach))
}

/// The bytes of the shortest tile of factors, with the rows that it starts from.
pub(super) fn least_bytes<T: Scalar>(problem: &Problem<'_, T>) -> usize {
    let band = problem.band;
    if band.reach() <= 1 {
        return 0;
    }
    let rows = band.size.min((band.size * band.width()).isqrt()) + band.lower;
    rows.saturating_mul(band.width() * size_of::<ComplexLane>())
}

impl Resolvents<f64> {
    /// Factors a short matrix from each `diagonal` of 2·reach + 1, the middle one being the sums of its rows.
    pub fn factor_short<'a>(
        &mut self,
        reach: usize,
        diagonal: &dyn Fn(usize) -> &'a [f64],
        quick: &QuickScheme,
        highest: usize,
        scratch: &mut ResolventScratch<f64>,
    ) -> Result<()> {
        let scheme = &quick.scheme;
        let width = 2 * reach + 1;
        let size = diagonal(reach).len();
        self.bandwidths = [reach; 2];
        self.groups = scheme.groups();
        self.steps = scheme.steps;
        self.tile = size;
        self.stores_factors = true;
        try_resize(&mut self.rows, size * width, 0.0)?;
        let length = 1.0 / scheme.steps as f64;
        for slot in 0..width {
            for (row, entry) in self.rows.chunks_exact_mut(width).zip(diagonal(slot)) {
                row[slot] = entry * length;
            }
        }
        let key = Some((std::ptr::from_ref(scheme.approximant).addr(), highest));
        if std::mem::replace(&mut self.nodes_of, key) != key {
            self.set_nodes(scheme, highest);
        }
        let sweeps = self.sweeps();
        self.store_factors(sweeps.factors_len(size) * (self.groups / sweeps.shifted.groups), scratch)
    }
}

impl<T: Scalar> Resolvents<T> {
    fn sweeps(&self) -> PoleSweeps<'_, T::Promoted> {
        let [lower, upper] = self.bandwidths;
        let shifted = Shifted { rows: &self.rows, mass: &self.mass, lower, upper, groups: 1 };
        let groups = if shifted.is_tridiagonal() { self.groups.min(2) } else { 1 };
        PoleSweeps { shifted: Shifted { groups, ..shifted }, tile: self.tile, stores_factors: self.stores_factors }
    }

    /// Chooses the tiles, and whether the factors are stored. Returns the lanes that they then take.
    fn choose_storage(&mut self, problem: &Problem<'_, T>) -> Result<usize> {
        let sweeps = self.sweeps();
        let size = problem.band.size;
        let shifted = sweeps.shifted;
        let stored_len = sweeps.factors_len(size).saturating_mul(self.groups / shifted.groups);
        let has_few_solves = self.steps as f64 * problem.vectors <= FEW_SOLVES;
        let stores_factors = keeps_factors(problem, self.groups, self.steps as f64);
        let tile = match (stores_factors, shifted.is_tridiagonal()) {
            (true, false) => size,
            (true, true) if !has_few_solves => size.div_ceil(2).max(TILE_LANES),
            // Tiles this long keep all checkpoints together no larger than one tile.
            _ => (TILE_LANES / shifted.factors_per_row()).max((size * shifted.width()).isqrt()).max(shifted.width()),
        };
        self.tile = tile.min(size);
        self.stores_factors = stores_factors;
        let stored_len = if stores_factors { stored_len } else { 0 };
        let needed = (stored_len + self.sweeps().scratch_len()).saturating_mul(size_of::<ComplexLane>());
        problem.limits.check_memory(needed).map(|()| stored_len)
    }

    pub(super) fn factor(
        &mut self,
        problem: &Problem<'_, T>,
        scheme: &RationalScheme,
        scratch: &mut ResolventScratch<T>,
    ) -> Result<()> {
        let band = problem.band;
        self.bandwidths = bandwidths(problem);
        self.groups = groups::<T>(scheme.groups());
        self.steps = scheme.steps;
        self.rows.clear();
        try_resize(&mut self.rows, band.size * (self.bandwidths[0] + self.bandwidths[1] + 1), Default::default())?;
        self.mass.clear();
        if let Some((mass, _)) = problem.mass {
            try_resize(&mut self.mass, self.rows.len(), Default::default())?;
            lay_out(mass, 1.0, self.bandwidths, &mut self.mass);
        }
        let stored_len = self.choose_storage(problem)?;
        lay_out(band, problem.t / scheme.steps as f64, self.bandwidths, &mut self.rows);
        self.set_nodes(scheme, problem.orders.highest);
        self.store_factors(stored_len, scratch)
    }

    fn store_factors(&mut self, stored_len: usize, scratch: &mut ResolventScratch<T>) -> Result<()> {
        let mut factors = std::mem::take(&mut self.factors);
        factors.resize_expecting(2 * stored_len, || 0)?;
        let sweeps = self.sweeps();
        scratch.lanes.resize_expecting(2 * sweeps.shifted.lower * sweeps.shifted.groups, || 0)?;
        let stored = factors.lanes_mut().as_chunks_mut().0.chunks_exact_mut(sweeps.factors_len(sweeps.shifted.size()));
        for (factors, poles) in stored.zip(self.nodes.chunks_exact(sweeps.shifted.groups)) {
            sweeps.factor(poles, factors, scratch.lanes.lanes_mut().as_chunks_mut().0);
        }
        self.factors = factors;
        Ok(())
    }

    fn set_nodes(&mut self, scheme: &RationalScheme, highest: usize) {
        let shift = scheme.shift / scheme.steps as f64;
        let factor = shift.exp() * if T::IS_COMPLEX { 1.0 } else { 2.0 };
        self.nodes.clear();
        self.nodes.resize((highest + 2) * self.groups, [[0.0; LANES]; 2]);
        for (index, [pole, weight]) in scheme.approximant.poles().enumerate() {
            let inverse = (pole + shift).inv();
            let weights = std::iter::successors(Some(weight * factor), |weight| Some(weight * inverse));
            for (lanes, Complex64 { re, im }) in
                self.nodes.chunks_exact_mut(self.groups).zip([pole + shift].into_iter().chain(weights))
            {
                for (half, sign) in lanes.chunks_exact_mut(scheme.groups()).zip([1.0, -1.0]) {
                    half[index / LANES][0][index % LANES] = re;
                    half[index / LANES][1][index % LANES] = sign * im;
                }
            }
        }
    }

    /// M times each of `vectors`, which are `len` lanes long. (p − M⁻¹A)⁻¹ is (p·M − A)⁻¹·M.
    fn times_mass<'a>(
        &self,
        vectors: &[Lane<T::Promoted>],
        len: usize,
        images: &'a mut Aligned<T::Promoted>,
    ) -> Result<&'a [Lane<T::Promoted>]> {
        let [lower, upper] = self.bandwidths;
        images.resize_expecting(vectors.len(), || 0)?;
        for (x, image) in
            vectors.as_flattened().chunks_exact(len * LANES).zip(images.flat_mut().chunks_exact_mut(len * LANES))
        {
            for (row, (entries, image)) in self.mass.chunks_exact(lower + upper + 1).zip(image).enumerate() {
                // The middle entry is the sum of the row.
                let neighbours = entries[lower.saturating_sub(row)..].iter().zip(&x[row.saturating_sub(lower)..]);
                *image =
                    neighbours.fold(entries[lower] * x[row], |sum, (&entry, &value)| sum + entry * (value - x[row]));
            }
        }
        Ok(images.lanes())
    }

    /// x = Σ_v φ_(first+v)(tA)·vectors_v
    pub fn evaluate(
        &self,
        first: usize,
        vectors: &[Lane<T>],
        x: &mut [Lane<T>],
        scratch: &mut ResolventScratch<T>,
    ) -> Result<()> {
        let ResolventScratch { lanes, weights, promoted, chain, weighed } = scratch;
        let sweeps = self.sweeps();
        let groups = self.groups;
        let size = sweeps.shifted.size();
        let side_by_side = sweeps.shifted.groups;
        lanes.resize_expecting(2 * sweeps.scratch_len(), || 0)?;
        let as_they_are = T::as_promoted(vectors);
        promoted.resize_expecting(x.len() + as_they_are.map_or(vectors.len(), |_| 0), || 0)?;
        let (result, converted) = promoted.lanes_mut().split_at_mut(x.len());
        convert(vectors, converted);
        let given = as_they_are.unwrap_or(converted);
        substeps::run(first, self.steps.into(), given, result, chain, |substep, vectors, x| {
            let per_batch = substep.slots() * side_by_side;
            if substep.is_new() {
                weights.clear();
                weights.resize(substep.slots() * groups, [[0.0; LANES]; 2]);
                substep.for_each_term(|term| {
                    for (group, node) in self.nodes[(1 + term.order) * groups..][..groups].iter().enumerate() {
                        let sums = &mut weights
                            [group / side_by_side * per_batch + term.slot * side_by_side + group % side_by_side];
                        for (sum, weight) in sums.as_flattened_mut().iter_mut().zip(node.as_flattened()) {
                            *sum += term.factor * weight;
                        }
                    }
                });
            }
            x.fill(Default::default());
            let vectors = if self.mass.is_empty() { vectors } else { self.times_mass(vectors, x.len(), weighed)? };
            for (index, weights) in weights.chunks_exact(per_batch).enumerate() {
                let sides = Weighted { vectors: vectors.as_flattened(), stride: x.len() * LANES, weights };
                let stored =
                    self.factors.lanes().as_chunks().0.get(index * sweeps.factors_len(size)..).unwrap_or_default();
                let poles = &self.nodes[index * side_by_side..][..side_by_side];
                sweeps.solve(
                    poles,
                    stored,
                    sides,
                    &mut x.as_flattened_mut()[..size],
                    lanes.lanes_mut().as_chunks_mut().0,
                );
            }
            Ok(())
        })?;
        convert(result, x);
        Ok(())
    }
}
