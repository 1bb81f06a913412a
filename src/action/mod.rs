//! φ_k(tA)·b for banded A, by the cheapest sound [`Method`].
//!
//! Prepare a [`Plan`] once and apply it to any number of vectors. Once the [`Workspace`] has
//! seen a call of that size, applying allocates nothing.
//!
//! ```
//! use ndarray::Array1;
//! use phiband::{Banded, action};
//!
//! let a = Banded::from_fn(100, 1, 1, |row, column| if row == column { -2.0 } else { 1.0 });
//! let plan = action::Plan::new(0..=1, 900.0, &a, &action::Settings::default())?;
//! assert_eq!(plan.report().method, action::Method::Rational);
//!
//! // y′ = Ay + s from y = 0, at t = 900.
//! let (start, source, mut y) = (Array1::zeros(100), Array1::ones(100), Array1::zeros(100));
//! plan.combine(&[&start, &source], &mut y, &mut action::Workspace::new())?;
//! assert!(y[50] > 700.0 && y[50] < 900.0);
//! # Ok::<(), phiband::Error>(())
//! ```

mod admission;
mod contour;
mod formed;
mod plan;
mod problem;
mod rational;
mod settings;
mod taylor;

pub use plan::Plan;
pub use settings::{Method, Report, Settings};

use crate::banded::Banded;
use crate::combination::march;
use crate::error::{Result, check_shape};
use crate::kernels::Aligned;
use crate::scalar::Scalar;
use crate::squaring::Engine;
use ndarray::{Array1, Array2, ArrayRef1};

/// φ_k(A)·b to full precision, by the cheapest sound method.
///
/// Use an [`action::Plan`](Plan) for a time step, many vectors, other settings or a report.
///
/// # Errors
/// Those of [`Plan::new`] and [`Plan::apply`].
pub fn phi_action<T: Scalar>(k: usize, a: &Banded<T>, b: &ArrayRef1<T>) -> Result<Array1<T>> {
    check_shape("b", b.shape(), &[a.size()])?;
    let mut x = Array1::zeros(b.len());
    crate::spare::with_spare(b.len(), |(plan, workspace): &mut (Plan<T>, Workspace<T>)| {
        plan.prepare(k..=k, 1.0, a, &Settings::default(), workspace)?;
        plan.apply(k, b, &mut x, workspace)
    })?;
    Ok(x)
}

/// Scratch for preparing and applying plans. One serves any number of plans.
#[derive(Clone, Debug, Default)]
pub struct Workspace<T: Scalar> {
    input: Aligned<T>,
    output: Aligned<T>,
    exponents: Vec<i32>,
    scratch: Scratch<T>,
    /// Boxed, so that the other methods do not pay for setting it up.
    engine: Option<Box<Engine<T>>>,
}

#[derive(Clone, Debug, Default)]
struct Scratch<T: Scalar> {
    taylor: taylor::Scratch<T>,
    rational: rational::Scratch<T>,
}

impl<T: Scalar> Workspace<T> {
    /// An empty workspace.
    pub fn new() -> Self {
        Self::default()
    }

    /// Σ_k t^k·φ_k(tA)·`vectors[k]` at each of `times`, which may have any order and sign.
    ///
    /// Column i of the result and report i belong to `times[i]`. Each time is reached from the one before
    /// it on its side of 0, so the errors in the reports add up along the way, and stay within the tolerance together.
    ///
    /// # Errors
    /// Those of [`Plan::new`] and [`Plan::combine`].
    pub fn combine_at(
        &mut self,
        times: &[f64],
        a: &Banded<T>,
        vectors: &[&ArrayRef1<T>],
        settings: &Settings,
    ) -> Result<(Array2<T>, Vec<Report>)> {
        let tolerance = settings.squaring.tolerance_for::<T>();
        crate::error::check_tolerance(tolerance)?;
        let settings = settings.clone().tolerance((tolerance / times.len().max(1) as f64).max(f64::MIN_POSITIVE));
        let (mut plan, mut prepared) = (Plan::default(), None);
        march(times, a.size(), vectors, |interval, vectors, x| {
            if prepared != Some(interval) {
                plan.prepare(0..=vectors.len() - 1, interval, a, &settings, self)?;
                prepared = Some(interval);
            }
            plan.combine(vectors, x, self).map(|()| plan.report())
        })
    }
}
