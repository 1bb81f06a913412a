//! φ of the operators of a chunk of columns, through the public [`Batch`].

use super::column::Chunk;
use super::frozen::Frozen;
use super::lines::{FINITE, Lanes, add_scaled};
use super::operator::{Band, Motion, Operator, reach};
use crate::action::{self, Batch, BatchWorkspace, Matrices};
use crate::error::{Error, Result};
use crate::simd::Buffer;
use crate::tracer::{Fields, Method, Report, VerticalTerms};
use crate::{Banded, Norm, krylov};
use ndarray::{ArrayView3, ArrayViewMut3, aview_mut1, aview1, s};
use std::ops::Range;

/// Between the stages, φ is kept on a grid of up to so many cells. On a larger one it is prepared again, with the same bits. Tuned.
const KEPT_CELLS: usize = 8192;
/// The corrector's vector is small, so φ₂ may be this many times less accurate than φ₁. Tuned.
const CORRECTOR_FALLOFF: f64 = 4.0;

/// One stage of one chunk.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub chunk: Chunk<'a>,
    pub old: &'a Fields<'a>,
    /// A block for each column, with the tracers at the start of the stage.
    pub starts: &'a Lanes,
    pub motion: &'a dyn Fn(usize) -> Motion<'a>,
    pub is_predictor: bool,
}

#[derive(Clone, Debug)]
pub struct Propagator {
    operators: Operators,
    /// The operators that the tracers share: those of each chunk if they are kept, and otherwise the latest.
    shared: Vec<(Batch<f64>, Frozen)>,
    /// The operators of one tracer with terms of its own.
    own: Batch<f64>,
}

/// The operators of the current chunk as matrices, and the scratch for their φ.
#[derive(Clone, Debug)]
struct Operators {
    builder: Operator,
    /// For each column, what [`Operator::build`] sets, and the number of rows.
    bands: Buffer,
    sizes: Vec<usize>,
    workspace: BatchWorkspace,
    matrix: Banded<f64>,
    copy: Vec<f64>,
    krylov: krylov::Workspace<f64>,
}

impl Propagator {
    pub fn new(lanes: usize) -> Result<Self> {
        let operators = Operators {
            builder: Operator::new(lanes)?,
            bands: Buffer::default(),
            sizes: Vec::new(),
            workspace: BatchWorkspace::new(),
            matrix: Banded::default(),
            copy: Vec::new(),
            krylov: krylov::Workspace::new(),
        };
        Ok(Self { operators, shared: Vec::new(), own: Batch::default() })
    }

    /// Forgets the frozen operators.
    pub fn thaw(&mut self) {
        self.shared.clear();
    }

    /// Replaces each of the `vectors` b by φ₁(A)·(A·T + b) in the first stage, and by the corrector's φ of b in the second.
    #[inline]
    pub fn run(&mut self, task: Task<'_>, vectors: &mut Lanes) -> Result<Report> {
        let step = task.chunk.step;
        let operators = &mut self.operators;
        let freezes = step.settings.frozen_steps > 1;
        let is_kept = freezes || step.grid.owned_columns() * step.grid.levels() <= KEPT_CELLS;
        let place = if is_kept { task.chunk.index } else { 0 };
        self.shared.resize_with(self.shared.len().max(place + 1), Default::default);
        let (batch, frozen) = &mut self.shared[place];
        let mut report = Report::default();

        let mut is_prepared = is_kept && !task.is_predictor;
        if !is_prepared || freezes || step.settings.method == Some(Method::Krylov) {
            operators.build(task, None, vectors)?;
        }
        if freezes {
            report.frozen_columns = frozen.substitute(task, &mut operators.bands, vectors)?;
            is_prepared |= report.frozen_columns == task.chunk.columns.len();
        }
        if !is_prepared {
            operators.prepare(task.chunk, batch)?;
        }
        for slot in 0..task.chunk.columns.len() {
            report.methods[Method::of(step.settings.method, batch.method(slot)) as usize] += 1;
        }
        // The tracers between those with terms of their own share the operators.
        let mut first = 0;
        for end in
            (0..step.shape.tracers).filter(|&tracer| step.flow.terms_of(tracer).is_some()).chain([step.shape.tracers])
        {
            operators.apply(task, batch, first..end, vectors)?;
            first = end + 1;
        }
        for terms in step.flow.vertical_terms {
            operators.build(task, Some(terms), vectors)?;
            operators.prepare(task.chunk, &mut self.own)?;
            operators.apply(task, &self.own, terms.tracer..terms.tracer + 1, vectors)?;
        }
        Ok(report)
    }
}

impl Operators {
    /// In the first stage, this also adds the pull of the `terms` to their tracer's vectors.
    fn build(&mut self, task: Task<'_>, terms: Option<&VerticalTerms<'_>>, vectors: &mut Lanes) -> Result<()> {
        let step = task.chunk.step;
        let len = (2 * reach(step.settings.advection) + 2) * step.shape.line;
        self.bands.resize(task.chunk.columns.len() * len)?;
        self.sizes.clear();
        for (slot, column) in task.chunk.columns().enumerate() {
            self.builder.build(&column, (task.motion)(column.index), terms, &mut self.bands[slot * len..][..len])?;
            self.sizes.push(column.wet.end);
            if let Some(terms) = terms.filter(|_| task.is_predictor) {
                add_scaled(&mut vectors[slot * step.shape.block..][column.line(terms.tracer)], 1.0, &self.builder.pull);
            }
        }
        Ok(())
    }

    #[inline]
    fn prepare(&mut self, chunk: Chunk<'_>, batch: &mut Batch<f64>) -> Result<()> {
        let settings = chunk.step.settings;
        let reach = reach(settings.advection);
        // The choice must not depend on whether φ is kept for the second stage, or ranks would disagree.
        let vectors = match settings.frozen_steps {
            1 => 3 * chunk.step.shape.tracers / 2,
            steps => steps.saturating_mul(2 * chunk.step.shape.tracers),
        };
        let wanted = action::Settings::default().tolerance(settings.tolerance).falloff(CORRECTOR_FALLOFF);
        let wanted = match settings.method {
            None => wanted,
            Some(Method::Taylor) => wanted.method(action::Method::Taylor),
            Some(Method::Rational) => wanted.method(action::Method::Rational),
            Some(Method::Squaring) => wanted.method(action::Method::Squaring),
            Some(Method::Krylov) => return Ok(()),
        };
        let shape = (chunk.columns.len(), 2 * reach + 2, chunk.step.grid.stride());
        let lines = ArrayView3::from_shape(shape, self.bands.as_flattened()).expect("the bands have this shape");
        let entries = lines.slice(s![.., ..-1, ..]);
        let weights = lines.slice(s![.., -1, ..]);
        let bands = Matrices::new(&entries, reach).with_row_sums().sizes(&self.sizes).weights(&weights);
        let orders = 1..=settings.corrector.order();
        let result = batch.prepare(orders, 1.0, bands, &wanted.expected_vectors(vectors), &mut self.workspace);
        result.map_err(|error| in_column(error, chunk))
    }

    #[inline]
    fn apply(&mut self, task: Task<'_>, batch: &Batch<f64>, tracers: Range<usize>, vectors: &mut Lanes) -> Result<()> {
        let step = task.chunk.step;
        let order = if task.is_predictor { 1 } else { step.settings.corrector.order() };
        let result = if tracers.is_empty() {
            Ok(())
        } else if step.settings.method == Some(Method::Krylov) {
            (0..self.sizes.len()).try_for_each(|slot| {
                self.apply_krylov(task, slot, order, tracers.clone(), vectors)
                    .map_err(|error| error.within("matrix", slot))
            })
        } else {
            let shape = (task.chunk.columns.len(), step.shape.tracers, step.grid.stride());
            let starts = ArrayView3::from_shape(shape, task.starts.as_flattened()).expect("each column has a block");
            let vectors =
                ArrayViewMut3::from_shape(shape, vectors.as_flattened_mut()).expect("each column has a block");
            let starts = starts.slice(s![.., tracers.clone(), ..]);
            let mut vectors = vectors.slice_move(s![.., tracers, ..]);
            match task.is_predictor {
                true => batch.change(&starts, &mut vectors, &mut self.workspace),
                false => batch.apply_beside(order, &starts, &mut vectors, &mut self.workspace),
            }
        };
        result.or_else(|error| {
            for (column, block) in task.chunk.columns().zip(vectors.chunks_exact(step.shape.block)) {
                column.check_block("the tendency", block, FINITE)?;
            }
            Err(in_column(error, task.chunk))
        })
    }

    #[inline]
    fn apply_krylov(
        &mut self,
        task: Task<'_>,
        slot: usize,
        order: usize,
        tracers: Range<usize>,
        vectors: &mut Lanes,
    ) -> Result<()> {
        let step = task.chunk.step;
        let size = self.sizes[slot];
        let band = Band::of(step, &self.bands, slot);
        band.copy_to(size, &mut self.matrix)?;
        // A·T can be ‖A‖ times larger than T.
        let tolerance = step.settings.tolerance / self.matrix.norm(Norm::Infinity).max(1.0);
        let settings = krylov::Settings::default().tolerance(tolerance.max(f64::EPSILON));
        for first in tracers.map(|tracer| slot * step.shape.block + tracer * step.shape.line) {
            let vector = &mut vectors[first..].as_flattened_mut()[..size];
            vector.clone_into(&mut self.copy);
            if task.is_predictor {
                band.add_product(task.starts[first..].as_flattened(), &mut self.copy);
            }
            self.krylov.apply(order, 1.0, &self.matrix, &aview1(&self.copy), &mut aview_mut1(vector), &settings)?;
        }
        Ok(())
    }
}

fn in_column(error: Error, chunk: Chunk<'_>) -> Error {
    match error {
        Error::InItem { index, cause, .. } => cause.within("column", chunk.columns[index]),
        other => other,
    }
}
