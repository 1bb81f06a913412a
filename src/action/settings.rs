//! What a caller may fix, and what is reported back.

use crate::error::{Error, Result, check_tolerance};
use crate::number::Number;
use crate::support::limits::Limits;

/// A way to apply φ_k(tA) to vectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// The Taylor polynomial about the centre of the Gershgorin discs, applied directly.
    /// It is always sound, and its cost grows like ‖tA‖.
    Taylor,
    /// A few steps of a rational function, each a sum of complex banded solves. Its cost does not depend on ‖tA‖, but
    /// on how high the field of values reaches before exp has decayed. It suits every parabolic operator.
    Rational,
    /// Forms φ_k(tA) by scaling and squaring and multiplies by it. It is always sound, and the
    /// cheapest for many vectors.
    Squaring,
    /// Chebyshev's series on an ellipse around the spectrum. It takes about ρ products where that is i·[−ρ, ρ], and
    /// 5·√ρ where it is [−ρ, 0]. It suits waves, and bands that are wide but sparse.
    Chebyshev,
    /// Steps of a rational function with one real pole, so that one factorisation serves all its solves. It needs no
    /// proof from the field of values, because it checks its result. It suits damped waves, stiff chemistry, wide bands, and
    /// smooth vectors under any operator.
    SinglePole,
}

/// Settings of an action. The default is full precision by the cheapest sound method for one vector.
///
/// They are checked when they are used.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Settings {
    pub(super) tolerance: Option<f64>,
    pub(super) limits: Limits,
    pub(super) method: Option<Method>,
    pub(super) vectors: Option<usize>,
    pub(super) falloff: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { tolerance: None, limits: Limits::default(), method: None, vectors: None, falloff: 1.0 }
    }
}

impl Settings {
    /// The error that truncation and trimming may cause in the ∞-norm, relative to ‖b‖ times the larger of
    /// ‖φ_k(tA)‖ and 1/k!. Rounding comes on top. The default is the scalar type's ε.
    pub fn tolerance(mut self, tolerance: f64) -> Self {
        self.tolerance = Some(tolerance);
        self
    }

    /// Forces a method. Where it would be unsound or pass a limit, preparing fails.
    pub fn method(mut self, method: Method) -> Self {
        self.method = Some(method);
        self
    }

    /// How many vectors the plan will be applied to in all. This only guides the choice of method.
    pub fn expected_vectors(mut self, count: usize) -> Self {
        self.vectors = Some(count);
        self
    }

    /// Like [`expected_vectors`](Self::expected_vectors), unless that has been set. It serves code that passes on its own
    /// caller's settings.
    pub fn or_expected_vectors(mut self, count: usize) -> Self {
        self.vectors.get_or_insert(count);
        self
    }

    /// Lets each order have `factor` times the error of the one before, for sums whose terms fall off that fast.
    ///
    /// The tolerance and the report are then those of the lowest order. The default is 1.
    pub fn falloff(mut self, factor: f64) -> Self {
        self.falloff = factor;
        self
    }

    /// The most bytes that φ matrices or factorisations may take. The default is 2.5 GiB.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.limits.memory = bytes;
        self
    }

    /// The most floating-point operations, roughly, for preparing a plan, and again for the action on one vector.
    /// The default is 2·10¹², about half a minute.
    pub fn work_limit(mut self, operations: f64) -> Self {
        self.limits.work = operations;
        self
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.tolerance.map_or(Ok(()), check_tolerance)?;
        if self.limits.work.is_nan() {
            return Err(Error::invalid("work_limit", self.limits.work, "a number"));
        }
        if !(1.0..f64::INFINITY).contains(&self.falloff) {
            return Err(Error::invalid("falloff", self.falloff, "at least 1, and finite"));
        }
        Ok(())
    }

    pub(crate) fn allows(&self, method: Method) -> bool {
        self.method.is_none_or(|forced| forced == method)
    }

    pub(crate) fn limits(&self) -> Limits {
        self.limits
    }

    pub(crate) fn given_tolerance(&self) -> Option<f64> {
        self.tolerance
    }

    pub(super) fn tolerance_for<T: Number>(&self) -> f64 {
        self.tolerance.unwrap_or(T::PRECISION)
    }
}

/// What a plan does to each vector, and how far off the result may be.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// The method that runs.
    pub method: Method,
    /// The degree of the polynomial, or the number of poles, in one step.
    pub degree: usize,
    /// The scaling level M of [`Method::Squaring`], and 0 for the others.
    pub scaling: usize,
    /// Banded products or solves for each vector. Those of the checks are not counted. Chebyshev's series takes fewer if the
    /// solution settles before the time ends.
    pub products: usize,
    /// The error from truncation and trimming, on the scale of the [tolerance](Settings::tolerance).
    /// Where the tolerance is below its rounding, the two rational methods let it grow as far as `rounding_estimate`.
    /// So does a forced Taylor series across a high hump.
    pub error: f64,
    /// Whether `error` is a bound. Otherwise it is an estimate of one of two kinds. Where neither a logarithmic norm nor the
    /// field of values gives a bound, the estimate was checked on random vectors or on the call's own. From 1000 rows on, the
    /// rational method may report an eighth of its bound, because that bound holds a factor √n which is seldom reached.
    pub is_bound: bool,
    /// An estimate of the relative error from rounding, usually a few times ε·‖tA‖.
    pub rounding_estimate: f64,
}

impl Default for Report {
    fn default() -> Self {
        Self {
            method: Method::Taylor,
            degree: 0,
            scaling: 0,
            products: 0,
            error: 0.0,
            is_bound: true,
            rounding_estimate: 0.0,
        }
    }
}
