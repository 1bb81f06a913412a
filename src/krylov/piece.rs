//! One piece of the time: what a method is given, what is asked of it, and what it answers.

use super::augmented::Augmented;
use super::settings::{Report, Settings};
use crate::error::Result;
use crate::scalar::Scalar;
use crate::simd::Lane;

/// The system, the caller's settings, and the count of the work so far.
pub(super) struct Context<'a, T> {
    pub system: Augmented<'a, T>,
    pub settings: &'a Settings,
    pub report: &'a mut Report,
}

impl<T: Scalar> Context<'_, T> {
    /// The context of tA by itself, which counts its work in the same report.
    pub fn unforced(&mut self) -> Context<'_, T> {
        Context { system: self.system.unforced(), settings: self.settings, report: self.report }
    }

    pub fn has_products_left(&self) -> bool {
        self.report.products < self.settings.max_products
    }

    /// Sets `image` to `rate` times the augmented matrix times `vector`, and counts the product.
    pub fn apply(&mut self, rate: f64, vector: &[Lane<T>], image: &mut [Lane<T>]) -> Result<()> {
        self.report.products += usize::from(self.system.apply(rate, vector, image)?);
        Ok(())
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct PieceRequest {
    /// The length of time to try.
    pub duration: f64,
    /// The time from the start of this piece to the end of the run.
    pub time_left: f64,
    /// Whether the duration is only a guess, which a method may shorten at once.
    pub is_guess: bool,
    /// Whether a cycle may end as soon as the error looks small. Only the last piece may, because the errors of earlier pieces
    /// can still grow, and a full cycle leaves far smaller ones.
    pub may_stop_early: bool,
    /// Whether to give up if the operator turns out stiff.
    pub reports_stiffness: bool,
    /// The ∞-norm error allowed for each unit of time.
    pub allowance: f64,
    /// The ∞-norm that errors are relative to.
    pub size: f64,
    /// A factor on the operator.
    pub rate: f64,
    /// The most by which an error can grow until the end, if that is known and small.
    pub amplification: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum StepOutcome {
    Advanced(Progress),
    /// The state is as it was, and the same method should try a piece of this length. A length of 0 says that the
    /// products cannot suffice.
    Retry {
        duration: f64,
    },
    /// The state is as it was, and another method should take over.
    GiveUp,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Progress {
    /// The time that was covered.
    pub duration: f64,
    /// The length of time to try next.
    pub next_duration: f64,
    pub error: f64,
    /// Whether `error` bounds the effect of this piece's truncation on the final answer.
    pub is_bound: bool,
    /// The operator's norm, as far as it has shown.
    pub norm: f64,
    /// The largest entry of the solution on the way.
    pub peak: f64,
    /// The largest term that was summed.
    pub largest_term: f64,
    /// Whether the piece has seen a sign of a growing mode, or could not have seen one.
    pub may_have_grown: bool,
}
