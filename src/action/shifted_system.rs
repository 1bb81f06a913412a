//! Linear systems with the matrix α·M − β·A, in double precision. M is I unless there is a mass matrix.
//!
//! They are factored in blocks without pivoting, which is the fastest and does not depend on the scales of the unknowns. If the
//! residual of one solve shows that this was unstable, they are factored again with partial pivoting.

use super::problem::Problem;
use super::{Options, Settings};
use crate::accuracy::growth::fill_probe;
use crate::banded::{Banded, Bandwidths, Lu};
use crate::error::{Error, Result, try_resize};
use crate::kernels::{Band, BlockLu, CayleyStep, HasStiffKernels, RowStrip, Similarity, StripSource};
use crate::number::orders::Orders;
use crate::number::{Arithmetic, Number};
use crate::scalar::Scalar;
use crate::simd::{Aligned, LANES, Lane};
use crate::support::costs;
use ndarray::{aview_mut1, aview1};
use std::ops::Range;

/// Bands of up to so many diagonals a side are solved by loops of a known length. Derived: the kernel has those.
const WIDEST_PADDED_REACH: usize = 3;
/// Factors without pivoting are kept if they change no entry of the matrix by more than this many times ε. Tuned.
const LARGEST_BACKWARD_ERROR: f64 = 4096.0;

/// What stands for A in a system.
#[derive(Clone, Copy, Debug)]
pub(super) enum Part<'a> {
    Whole,
    /// The Hermitian part of D⁻¹·A·D, where D is the similarity or I.
    Hermitian(Option<Similarity<'a>>),
}

/// The matrix `of_mass`·M − `of_band`·`part`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shift<'a> {
    pub of_mass: f64,
    pub of_band: f64,
    pub part: Part<'a>,
}

/// The working memory of an elimination.
#[derive(Clone, Debug, Default)]
pub(super) struct EliminationScratch<T: Scalar> {
    window: Aligned<T::Promoted>,
    /// The three vectors of a check of the residual.
    trial: Aligned<T::Promoted>,
    /// The sum of the magnitudes of the terms in each row of that residual.
    sizes: Vec<f64>,
    matrix: Banded<T::Promoted>,
}

/// The vectors that a Cayley transform works in.
#[derive(Clone, Debug, Default)]
pub(super) struct SolveScratch<T: Scalar> {
    /// The solution of the latest system.
    pub solved: Aligned<T::Promoted>,
    padded: Vec<T::Promoted>,
}

/// Calls `visit(row, column, entry)` for each entry of `band` in these `rows`.
#[inline(always)]
fn visit_rows<T: Number, W: Number>(band: Band<'_, T>, rows: Range<usize>, mut visit: impl FnMut(usize, usize, W)) {
    for index in band.written() {
        let (inside, _) = band.rows(index);
        let rows = inside.start.max(rows.start)..inside.end.min(rows.end);
        for (row, entry) in rows.clone().zip(band.diagonal(index).get(rows).unwrap_or_default()) {
            visit(row, row + index - band.lower, W::narrow(entry.widen()));
        }
    }
}

/// Like [`visit_rows`], for the entries in these `columns`.
#[inline(always)]
fn visit_columns<T: Number, W: Number>(
    band: Band<'_, T>,
    columns: Range<usize>,
    mut visit: impl FnMut(usize, usize, W),
) {
    for index in band.written() {
        let (rows, first_column) = band.rows(index);
        for column in first_column.max(columns.start)..(first_column + rows.len()).min(columns.end) {
            let row = column + band.lower - index;
            visit(row, column, W::narrow(band.diagonal(index)[row].widen()));
        }
    }
}

impl Shift<'_> {
    fn bandwidths<T: Scalar>(&self, problem: &Problem<'_, T>) -> Bandwidths {
        let least = match self.part {
            Part::Whole => 0,
            Part::Hermitian(_) => problem.band.reach(),
        };
        let least = problem.mass.map_or(least, |(mass, _)| least.max(mass.reach()));
        // Narrow bands are padded to the shapes with a fast path.
        let least = if least.max(problem.band.reach()) <= WIDEST_PADDED_REACH {
            least.max(problem.band.reach())
        } else {
            least
        };
        [problem.band.lower.max(least), problem.band.upper.max(least)].into()
    }

    /// Calls `visit(row, column, term)` for the terms that add up to the entries in these `rows`.
    #[inline(always)]
    fn visit_terms<T: Scalar>(
        &self,
        problem: &Problem<'_, T>,
        rows: Range<usize>,
        mut visit: impl FnMut(usize, usize, T::Promoted),
    ) {
        match self.part {
            Part::Whole => {
                visit_rows(problem.band, rows.clone(), |i, j, entry: T::Promoted| {
                    visit(i, j, entry.times(-self.of_band))
                });
            }
            Part::Hermitian(similarity) => {
                let half = |row: usize, column: usize, entry: T::Promoted| {
                    entry
                        .times(-0.5 * self.of_band)
                        .times(similarity.map_or(1.0, |d| d.scales[column] * d.inverses[row]))
                };
                visit_rows(problem.band, rows.clone(), |i, j, entry| visit(i, j, half(i, j, entry)));
                visit_columns(problem.band, rows.clone(), |i, j, entry| visit(j, i, half(i, j, entry).conjugated()));
            }
        }
        match problem.mass {
            Some((mass, _)) => {
                visit_rows(mass, rows, |i, j, entry: T::Promoted| visit(i, j, entry.times(self.of_mass)))
            }
            None => rows.for_each(|row| visit(row, row, Arithmetic::of_real(self.of_mass))),
        }
    }

    fn with_source<T: Scalar, R>(
        &self,
        problem: &Problem<'_, T>,
        work: impl FnOnce(StripSource<'_, T::Promoted>) -> Result<R>,
    ) -> Result<R> {
        let fill = |strip: &mut RowStrip<'_, T::Promoted>| {
            self.visit_terms(problem, strip.rows.clone(), |row, column, term| strip.add(row, column, term));
        };
        let Bandwidths { lower, upper } = self.bandwidths(problem);
        work(StripSource { size: problem.band.size, lower, upper, fill: &fill })
    }

    /// Whether this matrix, which must be Hermitian, is positive definite.
    pub fn is_definite<T: Scalar>(
        &self,
        problem: &Problem<'_, T>,
        scratch: &mut EliminationScratch<T>,
    ) -> Result<bool> {
        self.with_source(problem, |source| {
            problem.limits.check_memory(bytes::<T>(0, source.lower, source.upper))?;
            T::Promoted::stiff_kernels().is_definite(source, &mut scratch.window)
        })
    }
}

fn bytes<T: Scalar>(size: usize, lower: usize, upper: usize) -> usize {
    BlockLu::entries(size, lower, upper).saturating_mul(size_of::<T::Promoted>())
}

/// The cycles that the systems of one problem take, and their memory.
#[derive(Clone, Copy, Debug)]
pub(super) struct SystemCosts {
    pub factor: f64,
    pub solve: f64,
    pub definiteness: f64,
    pub bytes: usize,
}

impl SystemCosts {
    pub fn new<T: Scalar>(problem: &Problem<'_, T>) -> Self {
        let widths = Shift { of_mass: 1.0, of_band: 1.0, part: Part::Whole }.bandwidths(problem);
        let below = widths.lower.next_multiple_of(LANES) as f64;
        let upper = widths.upper as f64;
        let reach = widths.lower.max(widths.upper).next_multiple_of(LANES) as f64;
        let of_mass = problem.mass.map_or(0.0, |(mass, _)| mass.written().count() as f64 * costs::PRODUCT_ENTRY);
        let factor_rows = problem.rows() * if T::IS_COMPLEX { costs::COMPLEX_BLOCK_FACTOR } else { 1.0 };
        let solve_rows = problem.rows() * if T::IS_COMPLEX { costs::COMPLEX_BLOCK_SOLVE } else { 1.0 };
        Self {
            factor: factor_rows * (costs::BLOCK_FACTOR.at(below + upper) + costs::BLOCK_UPDATE * below * upper),
            solve: solve_rows * (costs::BLOCK_SOLVE.at((LANES + widths.lower) as f64 + upper) + of_mass),
            definiteness: factor_rows * (costs::BLOCK_FACTOR.at(reach) + 0.5 * costs::BLOCK_UPDATE * reach * reach),
            bytes: bytes::<T>(problem.band.size, widths.lower, widths.upper),
        }
    }
}

/// The map Z = (α·M − β·A)⁻¹·M, which is (α − β·M⁻¹A)⁻¹.
#[derive(Clone, Debug, Default)]
pub(super) struct ShiftedSystem<T: Scalar> {
    size: usize,
    blocks: BlockLu,
    pivoted: Lu<T::Promoted>,
    is_pivoted: bool,
    /// It is empty without a mass matrix.
    mass: Banded<T::Promoted>,
}

impl<T: Scalar> ShiftedSystem<T> {
    /// A singular matrix gives solutions that are not finite.
    pub fn factor(
        &mut self,
        problem: &Problem<'_, T>,
        shift: Shift<'_>,
        scratch: &mut EliminationScratch<T>,
    ) -> Result<()> {
        self.size = problem.band.size;
        match problem.mass {
            Some((mass, _)) => self.mass.assign_converted(mass)?,
            None => self.mass.reset(0, 0, 0)?,
        }
        let Bandwidths { lower, upper } = shift.bandwidths(problem);
        let bytes = bytes::<T>(self.size, lower, upper);
        problem.limits.check_memory(bytes)?;
        shift.with_source(problem, |source| {
            T::Promoted::stiff_kernels().block_factor(source, &mut self.blocks, &mut scratch.window)
        })?;
        self.is_pivoted = !self.has_small_residual(problem, shift, scratch)?;
        if !self.is_pivoted {
            return Ok(());
        }
        // The matrix and its pivoted factors come on top.
        problem.limits.check_memory(bytes.saturating_mul(4))?;
        let matrix = &mut scratch.matrix;
        matrix.reset(self.size, lower, upper)?;
        shift.visit_terms(problem, 0..self.size, |row, column, term| matrix[(row, column)] += term);
        match self.pivoted.factor(matrix) {
            Err(error @ Error::OutOfMemory { .. }) => Err(error),
            _ => Ok(()),
        }
    }

    /// Whether the block factors solve for a probe as if each entry of the matrix had been changed by little more than
    /// rounding (Oettli and Prager, 1964).
    fn has_small_residual(
        &self,
        problem: &Problem<'_, T>,
        shift: Shift<'_>,
        scratch: &mut EliminationScratch<T>,
    ) -> Result<bool> {
        let len = self.size.div_ceil(LANES);
        scratch.trial.resize_expecting(3 * len, || 0)?;
        try_resize(&mut scratch.sizes, self.size, 0.0)?;
        let (residual, rest) = scratch.trial.lanes_mut().split_at_mut(len);
        let (solution, right_side) = rest.split_at_mut(len);
        residual.fill(Default::default());
        fill_probe(0, &mut residual.as_flattened_mut()[..self.size]);
        right_side.copy_from_slice(residual);
        self.solve_blocks(right_side, solution);
        let residual = residual.as_flattened_mut();
        let solution = solution.as_flattened();
        let sizes = &mut scratch.sizes;
        sizes.fill(1.0);
        shift.visit_terms(problem, 0..self.size, |row, column, term| {
            let product = term * solution[column];
            residual[row] -= product;
            sizes[row] += product.widen().l1_norm();
        });
        let allowed = LARGEST_BACKWARD_ERROR * f64::EPSILON;
        Ok(residual.iter().zip(sizes).all(|(entry, size)| entry.widen().l1_norm() <= allowed * *size))
    }

    /// Factors I − (t·M⁻¹A − `shift`)/`pole`, so that 2·Z − I is the Cayley transform with that pole.
    pub fn factor_for_pole(
        &mut self,
        problem: &Problem<'_, T>,
        pole: f64,
        shift: f64,
        scratch: &mut EliminationScratch<T>,
    ) -> Result<()> {
        self.factor(
            problem,
            Shift { of_mass: 1.0 + shift / pole, of_band: problem.t / pole, part: Part::Whole },
            scratch,
        )
    }

    /// Sets the scratch's `solved` to Z·y, and then y to 2·Z·y − y + Σ_v weights[v]·vectors_v.
    pub fn transform(
        &self,
        y: &mut [Lane<T::Promoted>],
        weights: &[f64],
        vectors: &[Lane<T::Promoted>],
        scratch: &mut SolveScratch<T>,
    ) -> Result<()> {
        scratch.solved.resize_expecting(y.len(), || 0)?;
        let solved = scratch.solved.lanes_mut();
        let solves_for_y = self.mass.size() == 0;
        if !solves_for_y || self.is_pivoted {
            solved.copy_from_slice(y);
        }
        let entries = &mut solved.as_flattened_mut()[..self.size];
        if !solves_for_y {
            self.mass.mul_vector_into(&aview1(&y.as_flattened()[..self.size]), &mut aview_mut1(entries))?;
        }
        self.solve_and_step(solved, CayleyStep { y, weights, vectors, solves_for_y }, &mut scratch.padded)
    }

    /// Solves for `x` with whichever factors there are, and takes the `step`. Pivoted factors always solve in place.
    fn solve_and_step(
        &self,
        x: &mut [Lane<T::Promoted>],
        step: CayleyStep<'_, T::Promoted>,
        padded: &mut Vec<T::Promoted>,
    ) -> Result<()> {
        if !self.is_pivoted {
            T::Promoted::stiff_kernels().block_solve(&self.blocks, x, step);
            return Ok(());
        }
        let entries = &mut x.as_flattened_mut()[..self.size];
        if self.pivoted.size() == self.size {
            self.pivoted.solve_slice(entries, padded)?;
        } else {
            entries.fill(Arithmetic::of_real(f64::NAN));
        }
        step.y.as_flattened_mut().iter_mut().zip(&*entries).for_each(|(y, &solved)| *y = solved + solved - *y);
        add_vectors::<T::Promoted>(step.weights, step.vectors, step.y);
        Ok(())
    }

    /// Whether rows were swapped.
    pub fn is_pivoted(&self) -> bool {
        self.is_pivoted
    }

    /// Replaces y by (α·M − β·A)⁻¹·y, with factors that are not pivoted.
    pub fn solve_without_mass(&self, y: &mut [Lane<T::Promoted>], scratch: &mut SolveScratch<T>) -> Result<()> {
        scratch.solved.resize_expecting(y.len(), || 0)?;
        self.solve_blocks(y, scratch.solved.lanes_mut());
        y.copy_from_slice(scratch.solved.lanes());
        Ok(())
    }

    /// Solves with the block factors alone. `right_side` is overwritten.
    fn solve_blocks(&self, right_side: &mut [Lane<T::Promoted>], solution: &mut [Lane<T::Promoted>]) {
        let step = CayleyStep { y: right_side, weights: &[], vectors: &[], solves_for_y: true };
        T::Promoted::stiff_kernels().block_solve(&self.blocks, solution, step);
    }

    /// Replaces y by Z·y.
    pub fn solve(&self, y: &mut [Lane<T::Promoted>], scratch: &mut SolveScratch<T>) -> Result<()> {
        self.transform(y, &[], &[], scratch)?;
        y.copy_from_slice(scratch.solved.lanes());
        Ok(())
    }
}

/// The map (I − σ·A)⁻¹ with its own working memory, for the adaptive solver.
#[derive(Clone, Debug, Default)]
pub(crate) struct Resolvent<T: Scalar> {
    system: ShiftedSystem<T>,
    scratch: EliminationScratch<T>,
    padded: Vec<T::Promoted>,
}

impl<T: Scalar> Resolvent<T> {
    /// Returns Gershgorin's bound on the real parts of the eigenvalues of σ·A. A singular matrix gives solutions that are not finite.
    pub fn factor(&mut self, sigma: f64, a: &Banded<T>) -> Result<f64> {
        let problem = Problem::new(Orders::default(), sigma, a, &Settings::default(), Options::default())?;
        self.system.factor_for_pole(&problem, 1.0, 0.0, &mut self.scratch).map(|()| problem.gershgorin.right)
    }

    /// Replaces x by (I − σ·A)⁻¹·x, and then y by 2·x − y.
    pub fn solve_and_reflect(&mut self, x: &mut [Lane<T::Promoted>], y: &mut [Lane<T::Promoted>]) -> Result<()> {
        let step = CayleyStep { y, weights: &[], vectors: &[], solves_for_y: false };
        self.system.solve_and_step(x, step, &mut self.padded)
    }
}

/// y += Σ_v weights[v]·vectors_v
pub(super) fn add_vectors<W: Scalar>(weights: &[f64], vectors: &[Lane<W>], y: &mut [Lane<W>]) {
    for (&weight, vector) in weights.iter().zip(vectors.chunks_exact(y.len())) {
        W::kernels().add_combination(vector, &[W::of_real(weight)], y);
    }
}
