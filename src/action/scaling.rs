//! Diagonal similarities D⁻¹AD under which the field of values is small.
//!
//! A spectrum is not enough to bound the error of an approximation, because advection can make A far from normal. The
//! field of values is, in the 2-norm. An error there is at most cond(D)·√n times larger in the caller's ∞-norm.

use super::problem::Problem;
use super::right_end::{self, HARMLESS_RIGHT_END, LIKELY_RIGHT_END};
use super::shifted_system::EliminationScratch;
use crate::banded::{Banded, Lu};
use crate::error::{Error, Result, try_resize};
use crate::kernels::{Band, FieldOfValuesBox, HasKernels, Similarity};
use crate::number::{Arithmetic, larger, max_or_nan, smaller};
use crate::scalar::Scalar;
use crate::support::costs;

/// The most by which ‖f(A)‖₂ can pass the largest |f| on the field of values, by Crouzeix and Palencia (2017). Derived.
pub(super) const CROUZEIX_PALENCIA: f64 = 1.0 + std::f64::consts::SQRT_2;
/// A field of values up to this height needs no better scaling. Tuned.
pub(super) const LOW_FIELD_HEIGHT: f64 = 4.0;
/// The largest cond(D). No approximant is accurate enough to pay for a larger one. Tuned.
const LARGEST_SCALING_CONDITION: f64 = 1e9;
/// An entry of tA up to this size need not be matched by its mirror image across the diagonal. Tuned.
const HARMLESS_COUPLING: f64 = 0.125;
/// An entry whose square is at most this share of the diagonal entry need not be matched either, since the diagonal
/// damps what it adds to the field of values. Tuned.
const DAMPED_SHARE: f64 = 1.0 / 16.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ScalingKind {
    Plain,
    Symmetrised,
    Equilibrated,
}

/// What tA looks like under one D.
#[derive(Clone, Copy, Debug)]
pub(super) struct DiagonalScaling {
    kind: ScalingKind,
    pub field: FieldOfValuesBox,
    pub condition: f64,
    /// Whether factorisations have already sought the true right end.
    is_right_end_sought: bool,
}

impl DiagonalScaling {
    fn new(kind: ScalingKind, field: FieldOfValuesBox, condition: f64) -> Self {
        Self { kind, field, condition, is_right_end_sought: false }
    }

    /// The factor that turns the error of a scalar approximation into a bound on the error of φ in the ∞-norm.
    pub fn bound_factor<T: Scalar>(&self, problem: &Problem<'_, T>) -> f64 {
        CROUZEIX_PALENCIA * problem.rows().sqrt() * self.condition
    }

    /// What [`Scalings::with_true_right_end`] gives at best. It serves only for forecasts.
    pub fn hoping_for_true_right_end(mut self) -> Self {
        if !self.is_right_end_sought && self.field.right > HARMLESS_RIGHT_END {
            self.field.right = LIKELY_RIGHT_END.max(self.field.left);
        }
        self
    }

    /// Moves the right end of the field of values in, where the matrix is nearly Hermitian.
    ///
    /// The eigenvalues of a matrix that is all but Hermitian fill out its field of values, and `log_norm` bounds them.
    fn sharpened<T: Scalar>(mut self, problem: &Problem<'_, T>, log_norm: f64) -> Self {
        let drift = 2.0 * problem.rows() * self.field.height();
        self.field.right = self.field.right.min(log_norm + drift).max(self.field.left);
        self
    }
}

#[derive(Clone, Debug, Default)]
struct Scales {
    scales: Vec<f64>,
    inverses: Vec<f64>,
}

impl Scales {
    fn similarity(&self) -> Similarity<'_> {
        Similarity { scales: &self.scales, inverses: &self.inverses }
    }

    /// The scaling under the scales that have been set, unless their condition is too large.
    fn scaling<T: Scalar>(&mut self, kind: ScalingKind, problem: &Problem<'_, T>) -> Result<Option<DiagonalScaling>> {
        try_resize(&mut self.inverses, self.scales.len(), 0.0)?;
        for (inverse, scale) in self.inverses.iter_mut().zip(&self.scales) {
            *inverse = 1.0 / scale;
        }
        let [largest, largest_inverse] =
            [&self.scales, &self.inverses].map(|values| f64::kernels().max_magnitude(values));
        let condition = largest * largest_inverse;
        let field = || T::kernels().field(problem.band, problem.t, Some(self.similarity()));
        Ok((condition <= LARGEST_SCALING_CONDITION).then(|| DiagonalScaling::new(kind, field(), condition)))
    }
}

/// The coupling of a row to the earlier row `other`.
struct RowLink {
    other: usize,
    /// |tA| at (row, other).
    inward: f64,
    /// |tA| at (other, row).
    outward: f64,
}

/// The scalings of one problem, each computed when it is first asked for.
#[derive(Clone, Debug, Default)]
pub(super) struct Scalings {
    plain: Option<DiagonalScaling>,
    symmetrised: Option<Option<DiagonalScaling>>,
    symmetriser: Scales,
    distances: Vec<usize>,
    /// |tA| times the scales, and |tA|² times the scales.
    powers: [Vec<f64>; 2],
    /// Boxed, since few problems need it.
    equilibrator: Option<Box<Equilibrator>>,
}

#[derive(Clone, Debug, Default)]
struct Equilibrator {
    scaling: Scales,
    matrix: Banded<f64>,
    lu: Lu<f64>,
}

impl Scalings {
    /// Forgets the last problem.
    pub fn clear(&mut self) {
        self.plain = None;
        self.symmetrised = None;
    }

    pub fn similarity(&self, scaling: &DiagonalScaling) -> Option<Similarity<'_>> {
        match scaling.kind {
            ScalingKind::Plain => None,
            ScalingKind::Symmetrised => Some(self.symmetriser.similarity()),
            ScalingKind::Equilibrated => {
                self.equilibrator.as_ref().map(|equilibrator| equilibrator.scaling.similarity())
            }
        }
    }

    /// D = I.
    pub fn plain<T: Scalar>(&mut self, problem: &Problem<'_, T>) -> DiagonalScaling {
        *self.plain.get_or_insert_with(|| {
            if let Some((_, mass)) = problem.mass {
                let field = T::kernels().field(mass.proxy.band(), problem.t, None);
                // No scaling is sought, and only the field of values bounds the growth.
                let field = FieldOfValuesBox {
                    left: field.left.min(0.0),
                    right: field.right.max(0.0),
                    imbalance: 0.0,
                    ..field
                };
                return DiagonalScaling::new(ScalingKind::Plain, field, mass.condition);
            }
            let field = T::kernels().field(problem.band, problem.t, None);
            let log_norm = problem.gershgorin.right.min(field.column_log_norm);
            DiagonalScaling::new(ScalingKind::Plain, field, 1.0).sharpened(problem, log_norm)
        })
    }

    /// `scaling` with the right end that factorisations prove. Later calls for the same D return that end too.
    pub fn with_true_right_end<T: Scalar>(
        &mut self,
        problem: &Problem<'_, T>,
        scaling: DiagonalScaling,
        scratch: &mut EliminationScratch<T>,
    ) -> Result<DiagonalScaling> {
        let mut scaling = self.stored(scaling.kind).copied().unwrap_or(scaling);
        if !scaling.is_right_end_sought && scaling.field.right > HARMLESS_RIGHT_END {
            let right = right_end::sharpen(problem, self.similarity(&scaling), scaling.field.right, scratch)?;
            scaling.field.right = right.max(scaling.field.left);
            scaling.is_right_end_sought = true;
            self.stored(scaling.kind).into_iter().for_each(|stored| *stored = scaling);
        }
        Ok(scaling)
    }

    fn stored(&mut self, kind: ScalingKind) -> Option<&mut DiagonalScaling> {
        match kind {
            ScalingKind::Plain => self.plain.as_mut(),
            ScalingKind::Symmetrised => self.symmetrised.as_mut()?.as_mut(),
            ScalingKind::Equilibrated => None,
        }
    }

    /// √‖|D⁻¹·t·band·D|²‖∞, which bounds the spectral radius. It is far below the norm for a second-order equation.
    pub fn spectral_radius<T: Scalar>(
        &mut self,
        band: Band<'_, T>,
        t: f64,
        scaling: Option<&DiagonalScaling>,
    ) -> Result<f64> {
        let [mut once, mut twice] = std::mem::take(&mut self.powers);
        let scales = scaling.and_then(|scaling| self.similarity(scaling)).map(|similarity| similarity.scales);
        try_resize(&mut once, band.size, 0.0)?;
        try_resize(&mut twice, band.size, 0.0)?;
        let scale = |row: usize| scales.map_or(1.0, |scales| scales[row]);
        twice.iter_mut().enumerate().for_each(|(row, entry)| *entry = scale(row));
        band.multiply_magnitudes(t.abs(), &twice, &mut once);
        band.multiply_magnitudes(t.abs(), &once, &mut twice);
        let square = twice.iter().enumerate().map(|(row, entry)| entry / scale(row)).fold(0.0, max_or_nan);
        self.powers = [once, twice];
        Ok(if square.is_nan() { f64::INFINITY } else { square.sqrt() })
    }

    /// The least of the logarithmic norms without any scaling.
    pub fn log_norm<T: Scalar>(&mut self, problem: &Problem<'_, T>) -> f64 {
        let field = self.plain(problem).field;
        problem.gershgorin.right.min(field.column_log_norm).min(field.right)
    }

    /// By how much exp(sA) can pass e^(s·right), if the field of values under `scaling` ends at `right`.
    pub fn amplification<T: Scalar>(&mut self, problem: &Problem<'_, T>, scaling: &DiagonalScaling, right: f64) -> f64 {
        if let Some((_, mass)) = problem.mass {
            // The norm of the proxy already holds the part of cond(M) that no diagonal scaling removes.
            return (scaling.condition / mass.diagonal_ratio.sqrt()).max(1.0);
        }
        scaling.condition.min((self.log_norm(problem) - right.max(0.0)).max(0.0).exp())
    }

    /// The D that makes each row's strongest link to an earlier row as strong in both directions, or weak enough not
    /// to matter. It undoes uneven weights, pinned rows, units of species and moderate advection.
    pub fn symmetrised<T: Scalar>(&mut self, problem: &Problem<'_, T>) -> Result<Option<DiagonalScaling>> {
        if self.symmetrised.is_none() {
            let is_found = self.plain(problem).field.imbalance > HARMLESS_COUPLING && self.symmetrise(problem)?;
            let scaling = if is_found { self.symmetriser.scaling(ScalingKind::Symmetrised, problem)? } else { None };
            self.symmetrised = Some(scaling.map(|scaling| scaling.sharpened(problem, self.log_norm(problem))));
        }
        Ok(self.symmetrised.flatten())
    }

    /// The cycles that are still to be spent on [`symmetrised`](Self::symmetrised), if the field of values is likely to need it.
    pub fn symmetrising_cost<T: Scalar>(&mut self, problem: &Problem<'_, T>) -> f64 {
        let field = self.plain(problem).field;
        let is_due =
            self.symmetrised.is_none() && field.imbalance > HARMLESS_COUPLING && field.height() > LOW_FIELD_HEIGHT;
        if is_due { problem.rows() * costs::SYMMETRISING.at(problem.band.written().count() as f64) } else { 0.0 }
    }

    /// The least height of the field of values under any scaling, unless that is still to be found out.
    pub fn least_height<T: Scalar>(&mut self, problem: &Problem<'_, T>) -> Option<f64> {
        let plain = self.plain(problem).field.height();
        Some(self.symmetrised?.map_or(plain, |scaled| scaled.field.height().min(plain)))
    }

    /// Sets the symmetrising scales. Returns false if they stray too far, or are all 1.
    fn symmetrise<T: Scalar>(&mut self, problem: &Problem<'_, T>) -> Result<bool> {
        let band = problem.band;
        let size = |row: usize, column: usize| band.at(row, column).magnitude() * problem.t.abs();
        let is_written =
            |index: Option<usize>| index.is_some_and(|index| index < band.width() && !band.is_blank(index));
        self.distances.clear();
        self.distances.extend((1..=band.reach()).filter(|&distance| {
            is_written(band.lower.checked_sub(distance)) || is_written(Some(band.lower + distance))
        }));
        let scales = &mut self.symmetriser.scales;
        scales.clear();
        try_resize(scales, band.size, 1.0)?;
        let mut is_scaled = false;
        for row in 1..band.size {
            let mut link = RowLink { other: row - 1, inward: 0.0, outward: 0.0 };
            let mut strength = 0.0;
            for other in self.distances.iter().map_while(|&distance| row.checked_sub(distance)) {
                let inward = size(row, other);
                let outward = size(other, row);
                // A link in one direction only counts as if its mirror image were harmless.
                let candidate = larger(inward, outward) * larger(smaller(inward, outward), HARMLESS_COUPLING);
                if candidate > strength {
                    strength = candidate;
                    link = RowLink { other, inward, outward };
                }
            }
            let RowLink { other, inward, outward } = link;
            if inward == outward {
                scales[row] = scales[other];
                continue;
            }
            let damped = DAMPED_SHARE * larger(size(row, row), size(other, other));
            let matched = larger(larger(inward * outward, damped), HARMLESS_COUPLING.powi(2)).sqrt();
            let ratio = if inward > outward { larger(inward / matched, 1.0) } else { smaller(matched / outward, 1.0) };
            scales[row] = scales[other] * ratio;
            is_scaled |= ratio != 1.0;
            if !(1.0 / LARGEST_SCALING_CONDITION..LARGEST_SCALING_CONDITION).contains(&scales[row]) {
                return Ok(false);
            }
        }
        Ok(is_scaled)
    }

    /// With C the matrix of magnitudes off the diagonal and σ above a logarithmic norm, D² = (σ − C)⁻¹1 / (σ − Cᵀ)⁻¹1
    /// keeps the field of values to the left of σ. It suits generators that drive mass into a wall.
    pub fn equilibrated<T: Scalar>(&mut self, problem: &Problem<'_, T>) -> Result<Option<DiagonalScaling>> {
        if problem.mass.is_some() {
            return Ok(None);
        }
        let shift = 1.0 + problem.gershgorin.right.min(self.plain(problem).field.column_log_norm).max(0.0);
        let Equilibrator { scaling, matrix, lu } = &mut **self.equilibrator.get_or_insert_default();
        let band = problem.band;
        for (transposed, solution) in [(false, &mut scaling.scales), (true, &mut scaling.inverses)] {
            matrix.reset(band.size, band.reach(), band.reach())?;
            for index in band.written() {
                let (rows, first_column) = band.rows(index);
                for (row, column) in rows.zip(first_column..) {
                    let entry = band.diagonal(index)[row].widen() * problem.t;
                    let position = if transposed { (column, row) } else { (row, column) };
                    matrix[position] = if row == column { shift - entry.re } else { -entry.magnitude() };
                }
            }
            if band.is_blank(band.lower) {
                *matrix = matrix.shifted(shift);
            }
            solution.clear();
            try_resize(solution, band.size, 1.0)?;
            match lu.factor(matrix).and_then(|()| lu.solve_in_place(&mut ndarray::aview_mut1(solution))) {
                Err(error @ Error::OutOfMemory { .. }) => return Err(error),
                Err(_) => return Ok(None),
                Ok(()) => {}
            }
        }
        for (right, left) in scaling.scales.iter_mut().zip(&scaling.inverses) {
            *right = (*right / left).sqrt();
        }
        scaling.scaling(ScalingKind::Equilibrated, problem)
    }
}
