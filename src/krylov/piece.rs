//! One piece of the time: what is asked of a method, and what it answers.

#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    /// The piece of time to try.
    pub duration: f64,
    /// Whether that is only a guess, which the first cycle should shorten if it is hopeless.
    pub is_guess: bool,
    /// Whether a cycle may end as soon as the error looks small. Only the last piece may: errors
    /// in earlier ones can still grow, and a full cycle leaves far less of them.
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

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Advance {
    /// The time covered, which is 0 on failure.
    pub duration: f64,
    /// The piece to try next.
    pub next: f64,
    pub error: f64,
    /// Whether `error` bounds what is left of it at the end.
    pub is_bound: bool,
    /// The operator's norm, as far as it has shown.
    pub norm: f64,
    /// The largest entry on the way, and the largest term that was summed.
    pub peak: f64,
    pub largest_term: f64,
    /// Whether another method should take over.
    pub gives_up: bool,
}

impl Advance {
    pub fn failed(next: f64) -> Self {
        Self { next, ..Self::default() }
    }

    pub fn given_up() -> Self {
        Self { gives_up: true, ..Self::default() }
    }
}
