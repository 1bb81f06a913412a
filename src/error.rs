//! The one error type, and the argument checks that every layer shares.

use std::fmt::Display;

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A failed call leaves the caller's arrays as they were.
///
/// [`source`](std::error::Error::source) leads from [`Stopped`](Self::Stopped) and [`InItem`](Self::InItem) to their
/// cause, as a `Box<Error>`, and from [`External`](Self::External) to the caller's own error.
///
/// ```
/// use std::error::Error as _;
///
/// let error = phiband::Error::external(std::fmt::Error);
/// assert!(error.source().is_some_and(|source| source.is::<std::fmt::Error>()));
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An array or matrix does not fit the other arguments.
    #[error("{what} has shape {found:?}, but {expected:?} is needed")]
    #[non_exhaustive]
    Shape {
        /// The argument.
        what: &'static str,
        /// The shape that would fit.
        expected: Vec<usize>,
        /// The shape that was passed.
        found: Vec<usize>,
    },
    /// An input, or a value that the caller's code returned, is NaN or infinite.
    #[error("{what} is NaN or infinite at {index:?}")]
    #[non_exhaustive]
    NonFinite {
        /// The array that holds the value.
        what: &'static str,
        /// Its index in that array. For a list of vectors it is the row and then the vector, as in a block.
        index: Vec<usize>,
    },
    /// An argument or setting is outside its range.
    #[error("{name} is {value}, but must be {expected}")]
    #[non_exhaustive]
    InvalidArgument {
        /// The argument or setting.
        name: &'static str,
        /// What was passed.
        value: String,
        /// What is allowed.
        expected: &'static str,
    },
    /// The order k of φ_k is above [`MAX_ORDER`](crate::MAX_ORDER).
    #[error("φ_{order} was asked for, but the highest order is {limit}")]
    #[non_exhaustive]
    OrderTooHigh {
        /// The order asked for.
        order: usize,
        /// The highest order there is.
        limit: usize,
    },
    /// The inputs are finite, but a result or a step towards it is not.
    #[error("{what} overflows the scalar type")]
    #[non_exhaustive]
    Overflow {
        /// The quantity that overflowed.
        what: &'static str,
    },
    /// Rounding would ruin the result.
    #[error("{}; {remedy}", describe_rounding(*estimate, *limit))]
    #[non_exhaustive]
    PrecisionLost {
        /// The estimated relative rounding error.
        estimate: f64,
        /// The largest estimate that is accepted.
        limit: f64,
        /// What the caller can do about it.
        remedy: &'static str,
    },
    /// The result and its working storage would pass the memory limit.
    #[error("at least {needed} bytes are needed, but the memory limit is {limit}; {remedy}")]
    #[non_exhaustive]
    MemoryLimit {
        /// The bytes that were foreseen when the work stopped. Finishing may take more.
        needed: usize,
        /// The limit in bytes.
        limit: usize,
        /// What the caller can do about it.
        remedy: &'static str,
    },
    /// The work would pass its limit.
    #[error("{}; {remedy}", describe_work(*needed, *limit))]
    #[non_exhaustive]
    WorkLimit {
        /// The floating-point operations that were foreseen when the work stopped.
        needed: f64,
        /// The limit.
        limit: f64,
        /// What the caller can do about it.
        remedy: &'static str,
    },
    /// A matrix has no inverse, as far as its precision can tell.
    #[error("{what} is singular: pivot {pivot} is zero, or nothing but rounding")]
    #[non_exhaustive]
    Singular {
        /// The matrix.
        what: &'static str,
        /// The first column, from 0, that depends on those before it.
        pivot: usize,
    },
    /// An entry of a sparse matrix lies outside it.
    #[error("entry {entry} is at {index:?}, outside the {size} × {size} matrix")]
    #[non_exhaustive]
    EntryOutside {
        /// Its place in the list, from 0.
        entry: usize,
        /// Its row and column.
        index: [usize; 2],
        /// The number of rows.
        size: usize,
    },
    /// No numbering was found that makes a sparse matrix a narrow band.
    #[error(
        "the {size} × {size} matrix has no narrow band: the best order found has {lower} diagonals below and {upper} \
         above; use Krylov (`phiband::krylov`), which needs only its products"
    )]
    #[non_exhaustive]
    NoNarrowBand {
        /// The number of rows.
        size: usize,
        /// The diagonals below the main one.
        lower: usize,
        /// The diagonals above it.
        upper: usize,
    },
    /// The allocator refused a request.
    #[error("{bytes} bytes could not be allocated")]
    #[non_exhaustive]
    OutOfMemory {
        /// The size of the request, saturating at `usize::MAX`.
        bytes: usize,
    },
    /// The method that was forced would be unsound on this matrix.
    #[error("the {method} method cannot be used: {reason}")]
    #[non_exhaustive]
    UnsuitableMethod {
        /// The method.
        method: &'static str,
        /// What rules it out.
        reason: &'static str,
    },
    /// Krylov ran out of products. The numbers are those of its report.
    #[error(
        "Krylov did not reach the tolerance {tolerance:.1e} in {products} products and {cycles} \
         cycles (error estimate {error_estimate:.1e}); raise `max_products` or `restart` in `krylov::Settings`, \
         or use `phiband::phi_action` if the matrix is banded"
    )]
    #[non_exhaustive]
    NotConverged {
        /// Products with the operator.
        products: usize,
        /// Arnoldi cycles.
        cycles: usize,
        /// The relative error of stopping here: at least the share of the time still uncovered.
        error_estimate: f64,
        /// The tolerance that was asked for.
        tolerance: f64,
    },
    /// An operator does not behave as it was declared to.
    #[error("the operator's products contradict {claim}")]
    #[non_exhaustive]
    FalseDeclaration {
        /// What was declared.
        claim: &'static str,
    },
    /// A solver could not go on. [`Solver::solved`](crate::etd::Solver::solved) has the results up to that time.
    #[error("the solver stopped at t = {time:?}: {cause}")]
    #[non_exhaustive]
    Stopped {
        /// The time that it had reached.
        time: f64,
        /// Why it stopped.
        #[source]
        cause: Box<Error>,
    },
    /// No step is short enough to meet the tolerance.
    #[error(
        "a step of {step:.1e} still misses the tolerance; the solution blows up there, or the right-hand side is \
         singular or noisy"
    )]
    #[non_exhaustive]
    StepTooSmall {
        /// The last step that was tried.
        step: f64,
    },
    /// A solver has used up its steps.
    #[error(
        "{limit} steps were not enough; check the bandwidths, try another tolerance or an exact Jacobian, or raise `step_limit` in `etd::SolverSettings`"
    )]
    #[non_exhaustive]
    StepLimit {
        /// The limit.
        limit: usize,
    },
    /// One item of many failed, such as a matrix of a batch or a column of an ocean.
    #[error("{what} {index}: {cause}")]
    #[non_exhaustive]
    InItem {
        /// The kind of item, such as `"matrix"` or `"column"`.
        what: &'static str,
        /// The lowest index that failed.
        index: usize,
        /// Its error.
        #[source]
        cause: Box<Error>,
    },
    /// A value in a wet ocean cell is outside its range.
    #[error(
        "{what}{} is {value:?} in column {column} at level {level}, but must be {expected}",
        tracer.map_or_else(String::new, |tracer| format!(" of tracer {tracer}"))
    )]
    #[non_exhaustive]
    InvalidCell {
        /// The quantity.
        what: &'static str,
        /// The column, from 0.
        column: usize,
        /// The level, from 0 at the top.
        level: usize,
        /// The tracer, if the quantity belongs to one.
        tracer: Option<usize>,
        /// The offending value.
        value: f64,
        /// What is allowed.
        expected: &'static str,
    },
    /// An edge of a mesh is broken.
    #[error("edge {edge}, between columns {columns:?}, {reason}")]
    #[non_exhaustive]
    InvalidEdge {
        /// The edge, from 0.
        edge: usize,
        /// The columns that it names.
        columns: [usize; 2],
        /// What is wrong with it.
        reason: &'static str,
    },
    /// A column's levels, area or neighbours are impossible.
    #[error("column {column} {reason}")]
    #[non_exhaustive]
    InvalidColumn {
        /// The column, from 0.
        column: usize,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// The halo has fewer rings of columns than the horizontal scheme reads.
    #[error("the halo is {width} columns wide, but the horizontal scheme needs {needed}")]
    #[non_exhaustive]
    HaloTooNarrow {
        /// The width of the grid's halo.
        width: usize,
        /// The width that the scheme needs.
        needed: usize,
    },
    /// The caller's own code failed: an operator, horizontal terms or a halo exchange.
    #[error("the caller's code failed: {0}")]
    External(#[source] Box<dyn std::error::Error + Send + Sync>),
    /// A mesh file is unreadable, damaged or no mesh.
    #[error("{}: {reason}", path.display())]
    #[non_exhaustive]
    MeshFile {
        /// The file.
        path: std::path::PathBuf,
        /// What is wrong or missing.
        reason: String,
    },
}

impl Error {
    /// Wraps an error of the caller's own, for a closure to return. It comes back as [`Error::External`].
    pub fn external(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::External(cause.into())
    }

    pub(crate) fn invalid(name: &'static str, value: impl Display, expected: &'static str) -> Self {
        let plain = value.to_string();
        // `Display` spells out every digit of 1e300.
        let value = match plain.parse::<f64>() {
            Ok(number) if plain.len() > 20 => format!("{number:e}"),
            _ => plain,
        };
        Self::InvalidArgument { name, value, expected }
    }

    /// Says which of several matrices is meant.
    pub(crate) fn naming(mut self, matrix: &'static str) -> Self {
        if let Self::NonFinite { what, .. } | Self::Singular { what, .. } = &mut self {
            *what = matrix;
        }
        self
    }

    /// Replaces the advice of a limit that was reached on behalf of another call.
    pub(crate) fn with_limit_remedy(mut self, advice: &'static str) -> Self {
        if let Self::MemoryLimit { remedy, .. } | Self::WorkLimit { remedy, .. } = &mut self {
            *remedy = advice;
        }
        self
    }

    pub(crate) fn non_finite(what: &'static str, index: &[usize]) -> Self {
        Self::NonFinite { what, index: index.to_vec() }
    }

    pub(crate) fn within(self, what: &'static str, index: usize) -> Self {
        Self::InItem { what, index, cause: Box::new(self) }
    }
}

/// Spells a value and its limit with enough digits to tell them apart.
fn distinguish(value: f64, limit: f64) -> [String; 2] {
    let spelled = |digits: usize| [value, limit].map(|number| format!("{number:.digits$e}"));
    (1..16).map(spelled).find(|[value, limit]| value != limit).unwrap_or_else(|| spelled(16))
}

fn describe_rounding(estimate: f64, limit: f64) -> String {
    if estimate < 1.0 {
        let [estimate, limit] = distinguish(estimate, limit);
        format!("rounding would cause a relative error near {estimate}, above the limit of {limit}")
    } else {
        "rounding would leave no correct digit".into()
    }
}

fn describe_work(needed: f64, limit: f64) -> String {
    let [needed, limit] = distinguish(needed, limit);
    format!("at least {needed} operations are needed, but the work limit is {limit}")
}

#[inline]
pub(crate) fn check_shape(what: &'static str, found: &[usize], expected: &[usize]) -> Result<()> {
    if found.iter().eq(expected) {
        return Ok(());
    }
    Err(Error::Shape { what, expected: expected.to_vec(), found: found.to_vec() })
}

pub(crate) fn check_finite(name: &'static str, value: f64) -> Result<()> {
    if value.is_finite() { Ok(()) } else { Err(Error::invalid(name, value, "finite")) }
}

pub(crate) fn check_positive(name: &'static str, value: f64) -> Result<()> {
    if value > 0.0 && value.is_finite() {
        return Ok(());
    }
    Err(Error::invalid(name, value, "positive and finite"))
}

pub(crate) fn check_tolerance(tolerance: f64) -> Result<()> {
    if tolerance > 0.0 && tolerance < 1.0 {
        return Ok(());
    }
    Err(Error::invalid("tolerance", tolerance, "above 0 and below 1"))
}

/// Fails if the allocator would refuse so many bytes. The trial touches no page, so it is fast at any size.
pub(crate) fn check_available(bytes: usize) -> Result<()> {
    let mut trial = Vec::<u8>::new();
    trial.try_reserve_exact(bytes).map_err(|_| Error::OutOfMemory { bytes })?;
    // The compiler may drop an allocation that nothing uses.
    std::hint::black_box(&trial);
    Ok(())
}

/// Resizes `vector`, with an error where `Vec::resize` would abort.
#[inline]
pub(crate) fn try_resize<T: Clone>(vector: &mut Vec<T>, len: usize, fill: T) -> Result<()> {
    vector
        .try_reserve(len.saturating_sub(vector.len()))
        .map_err(|_| Error::OutOfMemory { bytes: len.saturating_mul(size_of::<T>()) })?;
    vector.resize(len, fill);
    Ok(())
}
