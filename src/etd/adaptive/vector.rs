//! The solver's vectors, and its loops over them.

use crate::MAX_ORDER;
use crate::error::Result;
use crate::number::{Arithmetic, larger};
use crate::scalar::Scalar;
use crate::simd::{Aligned, LANES, Lane, vectorized};
use ndarray::{ArrayView1, ArrayViewMut1};

/// The entries that a loop keeps in registers. Tuned.
const TILE_LEN: usize = 16;
/// The most terms of one sum. Derived: the longest sum is that of the series for φ.
pub(super) const MOST_TERMS: usize = 24;

type Tile<T> = [T; TILE_LEN];

/// A vector that is padded with zeros to whole tiles.
#[derive(Clone, Debug, Default)]
pub(super) struct Vector<T: Scalar> {
    storage: Aligned<T>,
    len: usize,
}

fn lanes_for(len: usize) -> usize {
    len.div_ceil(TILE_LEN) * (TILE_LEN / LANES)
}

/// max(|Re z|, |Im z|), which is within a factor √2 of the modulus. The result is NaN if a part is.
#[inline(always)]
pub(super) fn larger_part<T: Scalar>(entry: T) -> f64 {
    let z = entry.widen();
    if T::IS_COMPLEX { larger(z.re.abs(), z.im.abs()) + 0.0 * (z.re + z.im) } else { z.re.abs() }
}

/// The largest of `size(tile, entry)`, or NaN if one is not finite.
#[inline(always)]
fn largest(tiles: usize, size: impl Fn(usize, usize) -> f64) -> f64 {
    let mut peaks = [0.0; TILE_LEN];
    // Zero times a value is NaN exactly if the value is not finite.
    let mut nan_detectors = [0.0; TILE_LEN];
    for tile in 0..tiles {
        for i in 0..TILE_LEN {
            let value = size(tile, i);
            peaks[i] = larger(peaks[i], value);
            nan_detectors[i] += 0.0 * value;
        }
    }
    peaks.into_iter().fold(0.0, larger) + nan_detectors.iter().sum::<f64>()
}

/// A sum Σ weight·vector, which [`Vector::set`] evaluates in one pass.
pub(super) struct Sum<'a, T> {
    terms: [(f64, &'a [Tile<T>]); MOST_TERMS],
    len: usize,
}

impl<'a, T: Scalar> Sum<'a, T> {
    #[inline]
    pub fn of(terms: impl IntoIterator<Item = (f64, &'a Vector<T>)>) -> Self {
        let mut sum = Self { terms: [(0.0, &[]); MOST_TERMS], len: 0 };
        terms.into_iter().for_each(|(weight, vector)| {
            sum.terms[sum.len] = (weight, vector.tiles());
            sum.len += 1;
        });
        sum
    }
}

/// sum += weight·term
#[inline(always)]
fn add_tile<T: Scalar, U: Scalar>(sum: &mut Tile<T>, weight: f64, term: &Tile<U>) {
    for i in 0..TILE_LEN {
        sum[i] += T::narrow(term[i].widen()).times(weight);
    }
}

impl<T: Scalar> Vector<T> {
    /// Makes this a vector of `len` zeros.
    pub fn reset(&mut self, len: usize) -> Result<()> {
        self.reserve(len)?;
        self.storage.resize(lanes_for(len))?;
        self.clear();
        self.len = len;
        Ok(())
    }

    /// Makes this vector empty, with room for `len` entries. The memory is not touched.
    pub fn reserve(&mut self, len: usize) -> Result<()> {
        self.len = 0;
        self.storage.make_room(lanes_for(len))?;
        self.storage.resize(0)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn tiles(&self) -> &[Tile<T>] {
        self.storage.flat().as_chunks().0
    }

    #[inline]
    fn tiles_mut(&mut self) -> &mut [Tile<T>] {
        self.storage.flat_mut().as_chunks_mut().0
    }

    pub fn lanes_mut(&mut self) -> &mut [Lane<T>] {
        &mut self.storage.lanes_mut()[..self.len.div_ceil(LANES)]
    }

    pub fn entries(&self) -> &[T] {
        &self.storage.flat()[..self.len]
    }

    pub fn entries_mut(&mut self) -> &mut [T] {
        &mut self.storage.flat_mut()[..self.len]
    }

    pub fn view(&self) -> ArrayView1<'_, T> {
        self.entries().into()
    }

    pub fn view_mut(&mut self) -> ArrayViewMut1<'_, T> {
        self.entries_mut().into()
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.tiles_mut().copy_from_slice(other.tiles());
    }

    /// Makes this vector zero.
    pub fn clear(&mut self) {
        self.storage.flat_mut().fill(T::zero());
    }

    /// self = Σ weight·vector, in the precision of `self` and in the order of the terms.
    #[inline]
    pub fn mix<'a, U: Scalar>(&mut self, terms: impl IntoIterator<Item = (f64, &'a Vector<U>)>) {
        self.set(&Sum::of(terms));
    }

    pub fn set<U: Scalar>(&mut self, sum: &Sum<'_, U>) {
        let terms = &sum.terms[..sum.len];
        let tiles = self.tiles_mut();
        vectorized!(_isa => {
            for (index, tile) in tiles.iter_mut().enumerate() {
                let mut sum = [T::zero(); TILE_LEN];
                for &(weight, term) in terms {
                    add_tile(&mut sum, weight, &term[index]);
                }
                *tile = sum;
            }
        });
    }

    /// self += weight·other
    pub fn add(&mut self, weight: f64, other: &Self) {
        T::kernels().add_combination(other.storage.lanes(), &[T::of_real(weight)], self.storage.lanes_mut());
    }

    /// Sets `results[i]` to Σ_(v≥2i) `factors[v][i]`·`vectors[v]`. Each tile of the vectors is fetched once for all results.
    pub fn set_staggered<'a, U: Scalar>(
        results: &mut [Self],
        vectors: impl Iterator<Item = &'a Vector<U>>,
        factors: &[[f64; MAX_ORDER]; 2 * MAX_ORDER],
    ) {
        let sources = Sum::of(vectors.map(|vector| (1.0, vector)));
        let sources = &sources.terms[..sources.len];
        let count = results.len();
        let mut results = results.iter_mut();
        let mut results: [_; MAX_ORDER] = std::array::from_fn(|_| results.next().map_or(&mut [][..], Self::tiles_mut));
        let results = &mut results[..count];
        vectorized!(_isa => {
            for index in 0..sources[0].1.len() {
                for (i, result) in results.iter_mut().enumerate() {
                    let mut sum = [T::zero(); TILE_LEN];
                    for ((_, source), factors) in sources[2 * i..].iter().zip(&factors[2 * i..]) {
                        add_tile(&mut sum, factors[i], &source[index]);
                    }
                    result[index] = sum;
                }
            }
        });
    }

    /// The ∞-norm, or NaN if an entry is not finite.
    pub fn norm(&self) -> f64 {
        let tiles = self.tiles();
        vectorized!(_isa => largest(tiles.len(), #[inline(always)] |tile, i| larger_part(tiles[tile][i])))
    }

    /// The ∞-norm of the entries times their `weights`, or NaN if one is not finite.
    pub fn weighted_norm(&self, weights: &Vector<f64>) -> f64 {
        let tiles = self.tiles();
        let weights = &weights.tiles()[..tiles.len()];
        vectorized!(_isa => largest(tiles.len(), #[inline(always)] |tile, i| larger_part(tiles[tile][i]) * weights[tile][i]))
    }

    /// Sets each of `weights` to 1/(absolute + relative·|entry|).
    pub fn weigh(&self, absolute: &Vector<f64>, relative: f64, weights: &mut Vector<f64>) {
        vectorized!(_isa => {
            for ((weight, &entry), absolute) in weights.entries_mut().iter_mut().zip(self.entries()).zip(absolute.entries()) {
                *weight = 1.0 / (absolute + relative * larger_part(entry));
            }
        });
    }

    /// Raises each negative entry to zero, and the same entry of `change` by as much. Returns the largest rise times its weight.
    pub fn raise_to_zero(&mut self, change: &mut Self, weights: &Vector<f64>) -> f64 {
        let mut largest_rise = 0.0;
        for ((entry, change), weight) in self.entries_mut().iter_mut().zip(change.entries_mut()).zip(weights.entries())
        {
            if entry.widen().re < 0.0 {
                largest_rise = larger(largest_rise, larger_part(*entry) * weight);
                *change -= std::mem::replace(entry, T::zero());
            }
        }
        largest_rise
    }

    /// Updates a table of differences with a new point: `new[0] = self`, and `new[j + 1] = new[j] − factors[j]·old[j]`.
    pub fn push_difference(&self, factors: &[f64], differences: &mut [Self; MAX_ORDER]) {
        let mut table = differences.each_mut().map(Self::tiles_mut);
        let (last, differences) = table[..=factors.len()].split_last_mut().expect("the range is not empty");
        let tiles = self.tiles();
        vectorized!(_isa => {
            for (index, (tile, last)) in tiles.iter().zip(last.iter_mut()).enumerate() {
                let mut new = *tile;
                for (difference, &factor) in differences.iter_mut().zip(factors) {
                    let old = std::mem::replace(&mut difference[index], new);
                    for i in 0..TILE_LEN {
                        new[i] -= old[i].times(factor);
                    }
                }
                *last = new;
            }
        });
    }
}
