//! What the host model passes for one step.

use super::{Grid, Horizontal, Opening, VerticalTerms};
use crate::error::{Error, Result, check_positive, check_shape};
use ndarray::{ArrayRef1, ArrayRef2, ArrayView1, ArrayView2, ArrayViewMut2};
use std::fmt;
use std::ops::{Range, RangeInclusive};

/// How the layers move. That fixes w, the volume flux per area through the top of each layer, positive upwards.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub enum Coordinate<'a> {
    /// The top layer takes up the column's change in volume.
    #[default]
    ZLevel,
    /// All layers stretch in proportion to their thickness.
    ZStar,
    /// No layer moves, and the change in volume crosses the surface: a linear free surface.
    Fixed,
    /// w is zero, and each layer takes up its own change.
    Isopycnal,
    /// The caller's own w, of shape (owned columns, levels). It is read below the top wet level; the flux
    /// through the surface is [`Flow::surface_outflow`].
    Given(&'a ArrayRef2<f64>),
}

/// One column at one stage, as a [source function](Flow::sources) sees it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stage<'a> {
    /// The column.
    pub column: usize,
    /// Its wet levels.
    pub wet: Range<usize>,
    /// The time since the start of the step: 0 or Δt.
    pub elapsed: f64,
    /// Its tracers, of shape (tracers, levels).
    pub tracers: ArrayView2<'a, f64>,
    /// Its thickness at each level.
    pub thickness: ArrayView1<'a, f64>,
}

pub(super) type Sources<'a> = dyn Fn(&Stage<'_>, ArrayViewMut2<'_, f64>) + Sync + 'a;

/// The flow and the forcing of one step. For second order, pass their values at the middle of the step.
///
/// Arrays cover the owned columns, may have any strides (a broadcast constant will do), and are read in wet cells only.
#[derive(Clone, Copy)]
#[must_use]
pub struct Flow<'a> {
    pub(super) dt: f64,
    pub(super) horizontal: &'a dyn Horizontal,
    pub(super) coordinate: Coordinate<'a>,
    pub(super) vertical_diffusivity: Option<&'a ArrayRef2<f64>>,
    pub(super) surface_outflow: Option<&'a ArrayRef1<f64>>,
    pub(super) surface_fluxes: Option<&'a ArrayRef2<f64>>,
    pub(super) openings: &'a [Opening<'a>],
    pub(super) vertical_terms: &'a [VerticalTerms<'a>],
    pub(super) sources: Option<&'a Sources<'a>>,
    pub(super) allowed_ranges: Option<&'a [RangeInclusive<f64>]>,
}

impl<'a> Flow<'a> {
    /// A step of `dt` on z-levels, with no vertical diffusion and no forcing.
    pub fn new(dt: f64, horizontal: &'a dyn Horizontal) -> Self {
        Self {
            dt,
            horizontal,
            coordinate: Coordinate::ZLevel,
            vertical_diffusivity: None,
            surface_outflow: None,
            surface_fluxes: None,
            openings: &[],
            vertical_terms: &[],
            sources: None,
            allowed_ranges: None,
        }
    }

    /// The vertical coordinate.
    pub fn coordinate(mut self, coordinate: Coordinate<'a>) -> Self {
        self.coordinate = coordinate;
        self
    }

    /// The vertical diffusivity at the top of each layer, of shape (columns, levels). It is read below the top wet level.
    pub fn vertical_diffusivity(mut self, diffusivity: &'a ArrayRef2<f64>) -> Self {
        self.vertical_diffusivity = Some(diffusivity);
        self
    }

    /// The volume that leaves through the surface of each column, per area and time.
    ///
    /// In either direction it carries the top cell's tracers. Rain and evaporation need [openings](Self::openings).
    pub fn surface_outflow(mut self, outflow: &'a ArrayRef1<f64>) -> Self {
        self.surface_outflow = Some(outflow);
        self
    }

    /// The content that enters the top wet cell, per area and time, of shape (columns, tracers).
    pub fn surface_fluxes(mut self, fluxes: &'a ArrayRef2<f64>) -> Self {
        self.surface_fluxes = Some(fluxes);
        self
    }

    /// Water that enters or leaves cells from outside. A cell may have several, in any order.
    pub fn openings(mut self, openings: &'a [Opening<'a>]) -> Self {
        self.openings = openings;
        self
    }

    /// Sinking, relaxation, gas exchange and diffusivities of single tracers, in one entry for each.
    pub fn vertical_terms(mut self, terms: &'a [VerticalTerms<'a>]) -> Self {
        self.vertical_terms = terms;
        self
    }

    /// `sources(stage, rates)` sets the rate of change of each tracer in one column.
    ///
    /// `rates` has shape (tracers, levels) and arrives as zeros. The function is explicit, so it must not be stiff;
    /// stiff linear terms are [vertical terms](Self::vertical_terms).
    /// It must depend on its arguments alone: the limiter calls it again, also on states between the stages.
    pub fn sources(mut self, sources: &'a (impl Fn(&Stage<'_>, ArrayViewMut2<'_, f64>) + Sync)) -> Self {
        self.sources = Some(sources);
        self
    }

    /// For each tracer, a range that the [limiter](super::Settings::limiter) allows in every cell, besides that of
    /// the cell's neighbours.
    ///
    /// Local ranges clip every smooth peak that grows, which mixes. With the tracer's range over the whole ocean, no
    /// new extremum of the whole is made, and there is less mixing. `0.0..=f64::INFINITY` only keeps it non-negative.
    pub fn allowed_ranges(mut self, ranges: &'a [RangeInclusive<f64>]) -> Self {
        self.allowed_ranges = Some(ranges);
        self
    }

    #[inline]
    pub(super) fn terms_of(&self, tracer: usize) -> Option<&'a VerticalTerms<'a>> {
        self.vertical_terms.iter().find(|terms| terms.tracer == tracer)
    }

    pub(super) fn check(&self, grid: &Grid, tracers: usize) -> Result<()> {
        check_positive("dt", self.dt)?;
        let cells = [grid.owned_columns(), grid.levels()];
        if let Coordinate::Given(w) = self.coordinate {
            check_shape("w (columns, levels)", w.shape(), &cells)?;
        }
        self.vertical_diffusivity
            .iter()
            .try_for_each(|field| check_shape("the vertical diffusivity (columns, levels)", field.shape(), &cells))?;
        self.surface_outflow
            .iter()
            .try_for_each(|field| check_shape("the surface outflow (columns)", field.shape(), &cells[..1]))?;
        self.surface_fluxes.iter().try_for_each(|field| {
            check_shape("the surface flux (columns, tracers)", field.shape(), &[cells[0], tracers])
        })?;
        for (index, terms) in self.vertical_terms.iter().enumerate() {
            if terms.tracer >= tracers || self.vertical_terms[..index].iter().any(|other| other.tracer == terms.tracer)
            {
                return Err(Error::invalid(
                    "the tracer of vertical terms",
                    terms.tracer,
                    "one of the stepper's, and named once",
                ));
            }
            terms.check(cells)?;
        }
        if let Some(ranges) = self.allowed_ranges {
            check_shape("the allowed ranges (tracers)", &[ranges.len()], &[tracers])?;
            if let Some(range) = ranges.iter().find(|range| range.is_empty() || (range.end() - range.start()).is_nan())
            {
                return Err(Error::invalid(
                    "an allowed range",
                    format_args!("{range:?}"),
                    "a range that holds a number",
                ));
            }
        }
        if matches!(self.coordinate, Coordinate::Fixed) && self.surface_outflow.is_some() {
            return Err(Error::invalid(
                "the surface outflow",
                "given",
                "left to continuity where the layers are fixed",
            ));
        }
        grid.check_halo(self.horizontal.halo_width().max(1))?;
        self.horizontal.check(grid)
    }
}

impl fmt::Debug for Flow<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Flow").field("dt", &self.dt).field("coordinate", &self.coordinate).finish_non_exhaustive()
    }
}
