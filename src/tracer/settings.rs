//! What stays the same from step to step, and what a step reports.

use crate::action;
use crate::error::{Error, Result, check_tolerance};

/// The tracer value that the flow carries across a face.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Advection {
    /// That of the cell it comes from. First order, and very diffusive.
    #[default]
    Upwind,
    /// Interpolated between the two cells. Second order, and it oscillates at fronts. In the vertical, flow into a
    /// thinner layer carries the plain mean unless diffusion is strong, because interpolation is unstable there.
    Centred,
    /// Third-order upwind, which falls back on centred next to a boundary. In the vertical it gives up
    /// order for stability where neighbouring layers differ in thickness by more than a factor of 1.5.
    ThirdOrder,
}

/// The function of A that multiplies the change in the remainder. Both give second order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Corrector {
    /// ½φ₁(A), the paper's predictor-corrector. One φ₁ serves both stages.
    #[default]
    HalfPhi1,
    /// φ₂(A), which is ETD2-RK. It keeps second order for forcing on stiff columns.
    Phi2,
}

impl Corrector {
    /// The order of its φ.
    pub(super) fn order(self) -> usize {
        if self == Self::Phi2 { 2 } else { 1 }
    }

    /// The factor on that φ.
    pub(super) fn weight(self) -> f64 {
        if self == Self::Phi2 { 1.0 } else { 0.5 }
    }
}

/// How a column applies φ: one of the [banded methods](crate::action::Method), or [Krylov](crate::krylov).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// A polynomial, applied directly. Left to choose, a column may take Chebyshev's in place of Taylor's.
    Taylor,
    /// Banded solves.
    Rational,
    /// Scaling and squaring.
    Squaring,
    /// Restarted Krylov, for comparison with the paper. It is slower, and never the automatic choice.
    Krylov,
}

impl Method {
    pub(super) fn of(forced: Option<Self>, chosen: Option<action::Method>) -> Self {
        forced.unwrap_or(match chosen {
            Some(action::Method::Rational | action::Method::SinglePole) => Self::Rational,
            Some(action::Method::Squaring) => Self::Squaring,
            _ => Self::Taylor,
        })
    }
}

/// Settings of a [`Stepper`](super::Stepper). The default is the paper's scheme, with each column choosing its method.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Settings {
    pub(super) advection: Advection,
    pub(super) corrector: Corrector,
    pub(super) method: Option<Method>,
    pub(super) tolerance: f64,
    pub(super) limiter: bool,
    pub(super) frozen_steps: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            advection: Advection::Upwind,
            corrector: Corrector::HalfPhi1,
            method: None,
            tolerance: 1e-12,
            limiter: false,
            frozen_steps: 1,
        }
    }
}

impl Settings {
    /// The vertical advection scheme.
    pub fn advection(mut self, advection: Advection) -> Self {
        self.advection = advection;
        self
    }

    /// The second stage.
    pub fn corrector(mut self, corrector: Corrector) -> Self {
        self.corrector = corrector;
        self
    }

    /// Forces one method on all columns.
    pub fn method(mut self, method: Method) -> Self {
        self.method = Some(method);
        self
    }

    /// The error that truncation may cause in one stage, relative to the size of the tracer. The default is 1e-12.
    /// Conservation, and constants staying constant, do not depend on it.
    pub fn tolerance(mut self, tolerance: f64) -> Self {
        self.tolerance = tolerance;
        self
    }

    /// Whether to limit the step so that it makes no new extrema. It conserves content and works at any
    /// vertical CFL number, but a horizontal one above 1 is then an error.
    pub fn limiter(mut self, limiter: bool) -> Self {
        self.limiter = limiter;
        self
    }

    /// Keeps each column's φ for up to this many steps, and moves the change in its operator into the remainder.
    ///
    /// That change is explicit, so a column starts afresh as soon as it passes 0.5 in norm. The default is 1.
    pub fn frozen_steps(mut self, steps: usize) -> Self {
        self.frozen_steps = steps;
        self
    }

    pub(super) fn check(&self) -> Result<()> {
        check_tolerance(self.tolerance)?;
        if self.frozen_steps == 0 { Err(Error::invalid("frozen_steps", 0, "at least 1")) } else { Ok(()) }
    }
}

/// What one step met and did, in the owned columns.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// The step over the longest that is known to be stable. Keep it at or below 1.
    ///
    /// It is infinite where waves can grow at any step, if slowly at a short one. One cause is centred horizontal advection without
    /// diffusion. Without the limiter, another is sinking together with any scheme but upwinding. The
    /// limiter keeps a step bounded beyond 1, but not accurate.
    pub stability: f64,
    /// The largest share of a cell's volume that leaves sideways, through openings or through the surface in the step.
    pub horizontal_cfl: f64,
    /// The largest share that leaves upwards and downwards with the water. It has no limit.
    pub vertical_cfl: f64,
    /// The largest Δt·Σ κ·length/distance over a column's faces, per area.
    pub horizontal_diffusion_number: f64,
    /// The columns that kept a frozen φ from an earlier step.
    pub frozen_columns: usize,
    pub(super) methods: [usize; 4],
}

impl Report {
    /// How many columns used `method`.
    pub fn columns_using(&self, method: Method) -> usize {
        self.methods[method as usize]
    }

    #[inline]
    pub(super) fn include(&mut self, other: Self) {
        self.stability = self.stability.max(other.stability);
        self.horizontal_cfl = self.horizontal_cfl.max(other.horizontal_cfl);
        self.vertical_cfl = self.vertical_cfl.max(other.vertical_cfl);
        self.horizontal_diffusion_number = self.horizontal_diffusion_number.max(other.horizontal_diffusion_number);
        self.frozen_columns += other.frozen_columns;
        self.methods = std::array::from_fn(|method| self.methods[method] + other.methods[method]);
    }
}
