//! The banded matrix type: storage and access.

#[cfg(feature = "approx")]
mod approx;
mod arithmetic;
mod blocked;
mod convert;
mod display;
mod lu;
mod norms;
mod operators;
mod panel;
mod permutation;
mod product;
mod strips;
mod tiles;

pub use lu::Lu;
pub use norms::Norm;
pub(crate) use panel::{Operands, Panel};
pub(crate) use permutation::Permutation;
pub(crate) use strips::{Segment, Strips};

use crate::error::{Error, Result, check_finite};
use crate::kernels::{Band, GershgorinBounds};
use crate::number::{Arithmetic, set_to_zeros};
use crate::scalar::Scalar;
use ndarray::{ArrayView1, ArrayViewMut1};
use std::ops::{Index, IndexMut, Range};

/// Bands of up to this many diagonals do not track which are zero, because skipping would save little. Tuned.
const WIDEST_UNTRACKED_BAND: usize = 7;

/// How many diagonals a band has below and above the main one.
///
/// A tridiagonal matrix has one of each. Arrays and tuples convert in the order lower, upper, which
/// [`etd::solve`](crate::etd::solve) also takes.
///
/// ```
/// use phiband::{Banded, Bandwidths};
///
/// let a = Banded::<f64>::zeros(10, 1, 2)?;
/// assert_eq!(a.bandwidths(), Bandwidths::from((1, 2)));
/// assert_eq!(<[usize; 2]>::from(a.bandwidths()), [1, 2]);
/// # Ok::<(), phiband::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Bandwidths {
    /// Diagonals below the main one.
    pub lower: usize,
    /// Diagonals above the main one.
    pub upper: usize,
}

impl From<[usize; 2]> for Bandwidths {
    fn from([lower, upper]: [usize; 2]) -> Self {
        Self { lower, upper }
    }
}

impl From<(usize, usize)> for Bandwidths {
    fn from((lower, upper): (usize, usize)) -> Self {
        Self { lower, upper }
    }
}

impl From<Bandwidths> for [usize; 2] {
    fn from(bandwidths: Bandwidths) -> Self {
        [bandwidths.lower, bandwidths.upper]
    }
}

impl From<Bandwidths> for (usize, usize) {
    fn from(bandwidths: Bandwidths) -> Self {
        (bandwidths.lower, bandwidths.upper)
    }
}

impl Bandwidths {
    /// The narrowest band that holds all the `(row, column)` positions.
    pub(crate) fn enclosing(positions: impl Iterator<Item = (usize, usize)>) -> Self {
        positions.fold(Self::default(), |widest, (row, column)| Self {
            lower: widest.lower.max(row.saturating_sub(column)),
            upper: widest.upper.max(column.saturating_sub(row)),
        })
    }
}

/// A square matrix that stores only the diagonals near the main one, in n·(lower + upper + 1) scalars.
///
/// ```
/// use phiband::Banded;
///
/// let mut a = Banded::from_fn(4, 1, 1, |row, column| if row == column { -2.0 } else { 1.0 });
/// a[(0, 0)] = -1.0;
/// assert_eq!(a[(0, 3)], 0.0);
/// assert_eq!(a.mul_vector(&ndarray::array![1.0, 1.0, 1.0, 1.0])?, ndarray::array![0.0, 0.0, 0.0, -1.0]);
/// # Ok::<(), phiband::Error>(())
/// ```
///
/// Products and actions skip diagonals that were never written, so a five-point stencil may be stored as one band.
///
/// Matrices are equal when their entries are, whatever their bandwidths. Plain arithmetic lets NaN and
/// infinity through as floats do; the φ-functions refuse them. Indexing out of bounds, writing outside the
/// band, and `+`, `-` or `*` on different sizes panic, as in ndarray.
#[doc(alias("BandedMatrix", "dia_matrix"))]
#[derive(Clone, Debug, Default)]
pub struct Banded<T> {
    size: usize,
    lower: usize,
    upper: usize,
    /// `diagonals` and `blank` are laid out as [`Band`] describes.
    diagonals: Vec<T>,
    blank: Vec<bool>,
    /// What indexing lends out for entries beyond the band.
    zero: T,
}

impl<T: Scalar> Banded<T> {
    /// The n × n zero matrix with room for the given bandwidths, which are clamped to n − 1.
    ///
    /// ```
    /// let mut a = phiband::Banded::zeros(4, 0, 1)?;
    /// a[(2, 3)] = 5.0;
    /// assert_eq!(a.to_dense().sum(), 5.0);
    /// # Ok::<(), phiband::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::OutOfMemory`].
    pub fn zeros(n: usize, lower: usize, upper: usize) -> Result<Self> {
        let mut matrix = Self::default();
        matrix.reset(n, lower, upper)?;
        Ok(matrix)
    }

    /// The n × n matrix with `entry(row, column)` inside the band. Bandwidths are clamped to n − 1.
    ///
    /// `entry` is called row by row, from left to right.
    ///
    /// ```
    /// let a = phiband::Banded::from_fn(4, 1, 1, |row, column| if row == column { -2.0 } else { 1.0 });
    /// assert_eq!(a.to_dense().row(1).to_vec(), [1.0, -2.0, 1.0, 0.0]);
    /// ```
    ///
    /// # Panics
    /// If the storage cannot be allocated. [`zeros`](Self::zeros) returns an error instead.
    pub fn from_fn(n: usize, lower: usize, upper: usize, mut entry: impl FnMut(usize, usize) -> T) -> Self {
        let mut matrix = Self::zeros(n, lower, upper).unwrap_or_else(|error| panic!("{error}"));
        for row in 0..n {
            for column in matrix.columns_of(row) {
                matrix.initialise(row, column, entry(row, column));
            }
        }
        matrix
    }

    /// The n × n identity.
    ///
    /// ```
    /// assert_eq!(phiband::Banded::<f64>::identity(3).to_dense(), phiband::ndarray::Array2::<f64>::eye(3));
    /// ```
    ///
    /// # Panics
    /// If the storage cannot be allocated.
    #[doc(alias = "eye")]
    pub fn identity(n: usize) -> Self {
        Self::from_fn(n, 0, 0, |_, _| T::one())
    }

    /// Turns this matrix into [`zeros`](Self::zeros)`(n, lower, upper)`, reusing its allocation.
    ///
    /// # Errors
    /// [`Error::OutOfMemory`], which leaves the matrix as it was.
    pub fn reset(&mut self, n: usize, lower: usize, upper: usize) -> Result<()> {
        let [lower, upper] = [lower, upper].map(|bandwidth| bandwidth.min(n.saturating_sub(1)));
        let len = n.saturating_mul(lower.saturating_add(upper).saturating_add(1));
        set_to_zeros(&mut self.diagonals, len)?;
        self.size = n;
        self.lower = lower;
        self.upper = upper;
        self.blank.clear();
        if lower + upper >= WIDEST_UNTRACKED_BAND {
            self.blank.resize(lower + upper + 1, true);
        }
        Ok(())
    }

    /// The number of rows, and of columns.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The bandwidths that are stored. The outer diagonals may be zero; see [`trim`](Self::trim).
    pub fn bandwidths(&self) -> Bandwidths {
        Bandwidths { lower: self.lower, upper: self.upper }
    }

    /// The entry at a position, or `None` outside the matrix. Entries beyond the band are zero.
    pub fn get(&self, row: usize, column: usize) -> Option<T> {
        (row < self.size && column < self.size).then(|| self.band().at(row, column))
    }

    /// The entry at a position, or `None` outside the band.
    pub fn get_mut(&mut self, row: usize, column: usize) -> Option<&mut T> {
        let position = self.position(row, column)?;
        self.mark_written(column + self.lower - row);
        Some(&mut self.diagonals[position])
    }

    /// The `(row, column, value)` of each entry that is not zero, diagonal by diagonal from the lowest.
    ///
    /// [`Reordered::from_entries`](crate::Reordered::from_entries) takes entries in this form.
    ///
    /// ```
    /// use phiband::{Banded, Reordered};
    ///
    /// let a = Banded::from_tridiagonal(&[3.0], &[1.0, 0.0], &[2.0])?;
    /// assert_eq!(a.entries().collect::<Vec<_>>(), [(1, 0, 3.0), (0, 0, 1.0), (0, 1, 2.0)]);
    ///
    /// // Two corner entries make a chain periodic.
    /// let chain = Banded::from_fn(100, 1, 1, |row, column| if row == column { -2.0 } else { 1.0 });
    /// let ring = Reordered::from_entries(100, chain.entries().chain([(0, 99, 1.0), (99, 0, 1.0)]))?;
    /// assert_eq!(ring.band().entries().count(), 300);
    /// # Ok::<(), phiband::Error>(())
    /// ```
    #[doc(alias("triplets", "findnz", "nonzeros"))]
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, T)> {
        self.band().entries().filter(|(_, _, value)| !value.is_zero())
    }

    /// The n − |offset| entries with column − row = `offset`, or `None` outside the band.
    pub fn diagonal(&self, offset: isize) -> Option<ArrayView1<'_, T>> {
        self.diagonal_positions(offset).map(|positions| ArrayView1::from(&self.diagonals[positions]))
    }

    /// Like [`diagonal`](Self::diagonal), for writing.
    pub fn diagonal_mut(&mut self, offset: isize) -> Option<ArrayViewMut1<'_, T>> {
        let positions = self.diagonal_positions(offset)?;
        self.mark_written(self.lower.wrapping_add_signed(offset));
        Some(ArrayViewMut1::from(&mut self.diagonals[positions]))
    }

    /// Drops outer diagonals whose entries are all at most `threshold` in magnitude, and returns
    /// a bound on the 1-, 2- and ∞-norm of what was dropped. NaN is never dropped.
    pub fn trim(&mut self, threshold: f64) -> f64 {
        let band = self.band();
        let mut dropped = 0.0;
        let mut negligible = |index: &usize| {
            let peak = band.diagonal(*index).iter().map(|entry| entry.magnitude()).fold(0.0, crate::number::max_or_nan);
            dropped += if peak <= threshold { peak } else { 0.0 };
            peak <= threshold
        };
        let below = (0..band.lower).take_while(&mut negligible).count();
        let above = (band.lower + 1..band.width()).rev().take_while(&mut negligible).count();
        self.diagonals.truncate(self.diagonals.len() - above * self.size);
        self.diagonals.drain(..below * self.size);
        if !self.blank.is_empty() {
            self.blank.truncate(self.blank.len() - above);
            self.blank.drain(..below);
        }
        self.lower -= below;
        self.upper -= above;
        dropped
    }

    #[inline]
    fn mark_written(&mut self, index: usize) {
        if let Some(blank) = self.blank.get_mut(index) {
            *blank = false;
        }
    }

    /// Sets an entry of the band that is still zero. A zero leaves its diagonal blank.
    #[inline]
    fn initialise(&mut self, row: usize, column: usize, entry: T) {
        let index = column + self.lower - row;
        self.diagonals[index * self.size + row] = entry;
        if !entry.is_zero() {
            self.mark_written(index);
        }
    }

    pub(crate) fn columns_of(&self, row: usize) -> Range<usize> {
        row.saturating_sub(self.lower)..(row + self.upper + 1).min(self.size)
    }

    #[inline]
    fn position(&self, row: usize, column: usize) -> Option<usize> {
        (row < self.size && self.columns_of(row).contains(&column))
            .then(|| (column + self.lower - row) * self.size + row)
    }

    fn diagonal_positions(&self, offset: isize) -> Option<Range<usize>> {
        let index = self.lower.checked_add_signed(offset).filter(|&index| index < self.band().width())?;
        let (rows, _) = self.band().rows(index);
        Some(index * self.size + rows.start..index * self.size + rows.end)
    }

    pub(crate) fn band(&self) -> Band<'_, T> {
        Band { size: self.size, lower: self.lower, upper: self.upper, diagonals: &self.diagonals, blank: &self.blank }
    }

    /// The storage behind [`band`](Self::band). Entries outside the matrix must stay zero.
    pub(crate) fn storage_mut(&mut self) -> &mut [T] {
        self.blank.fill(false);
        &mut self.diagonals
    }

    /// The band without its outer zero diagonals.
    pub(crate) fn occupied_band(&self) -> Band<'_, T> {
        let band = self.band();
        let is_zero = |index: &usize| band.is_zero(*index);
        let below = (0..band.lower).take_while(is_zero).count();
        let above = (band.lower + 1..band.width()).rev().take_while(is_zero).count();
        let diagonals = &band.diagonals[below * band.size..(band.width() - above) * band.size];
        let blank = band.blank.get(below..band.width() - above).unwrap_or_default();
        Band { lower: band.lower - below, upper: band.upper - above, diagonals, blank, ..band }
    }

    /// Names the first entry that is NaN or infinite.
    pub(crate) fn check_entries(&self) -> Result<()> {
        let band = self.band();
        if band.written().all(|index| T::kernels().max_magnitude(band.diagonal(index)).is_finite()) {
            return Ok(());
        }
        self.first_non_finite().map_or(Ok(()), |position| Err(Error::non_finite("the matrix", &position)))
    }

    /// The row and the column of the first entry, row by row, that is NaN or infinite.
    pub(crate) fn first_non_finite(&self) -> Option<[usize; 2]> {
        self.band().entries().filter(|(_, _, value)| !value.is_bounded()).map(|(row, column, _)| [row, column]).min()
    }

    /// The occupied band, and the Gershgorin bounds of t times that band. Fails unless both are finite.
    pub(crate) fn with_gershgorin_bounds(&self, t: f64) -> Result<(Band<'_, T>, GershgorinBounds)> {
        check_finite("t", t)?;
        let band = self.occupied_band();
        let gershgorin = T::kernels().gershgorin(band).scaled(t);
        if !T::of_real(gershgorin.norm).is_bounded() {
            self.check_entries()?;
            return Err(Error::Overflow { what: "the norm of t·A" });
        }
        Ok((band, gershgorin))
    }
}

impl<T: Scalar> Index<(usize, usize)> for Banded<T> {
    type Output = T;

    #[inline]
    fn index(&self, (row, column): (usize, usize)) -> &T {
        let n = self.size;
        assert!(row < n && column < n, "({row}, {column}) is outside a {n} × {n} matrix");
        self.position(row, column).map_or(&self.zero, |position| &self.diagonals[position])
    }
}

impl<T: Scalar> IndexMut<(usize, usize)> for Banded<T> {
    #[inline]
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut T {
        self.get_mut(row, column).unwrap_or_else(|| panic!("({row}, {column}) is outside the band"))
    }
}

impl<T: Scalar> Banded<T> {
    /// Whether the sizes agree and `test` holds for every pair of entries in either band.
    fn all_pairs(&self, other: &Self, mut test: impl FnMut(&T, &T) -> bool) -> bool {
        self.size == other.size
            && (0..self.size).all(|row| {
                let ours = self.columns_of(row);
                let theirs = other.columns_of(row);
                (ours.start.min(theirs.start)..ours.end.max(theirs.end))
                    .all(|column| test(&self[(row, column)], &other[(row, column)]))
            })
    }
}

impl<T: Scalar> PartialEq for Banded<T> {
    fn eq(&self, other: &Self) -> bool {
        self.all_pairs(other, T::eq)
    }
}
