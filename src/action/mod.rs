//! φ_k(tA)·b for banded A, by the cheapest sound [`Method`].
//!
//! Prepare a [`Plan`] once and apply it to any number of vectors. Once the [`Workspace`] has
//! seen a call of that size, applying allocates nothing. For a single vector, use [`Workspace::apply`], which
//! may make use of what that vector holds. For many short matrices, use a [`Batch`].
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

mod at_times;
mod attempt;
mod batch;
mod block;
mod chebyshev;
mod detuning;
mod mass;
mod methods;
mod one_call;
mod options;
mod plan;
mod planner;
mod problem;
mod rational;
mod right_end;
mod scaling;
mod settings;
mod shifted_system;
mod single_pole;
mod substeps;
mod taylor;
mod verify;
mod via_matrix;
mod width_forecast;
mod workspace;

pub use batch::{Batch, BatchWorkspace, Matrices};
pub(crate) use mass::Mass;
pub(crate) use one_call::once;
pub use one_call::phi_action;
pub(crate) use options::Options;
pub use plan::Plan;
pub use settings::{Method, Report, Settings};
pub(crate) use shifted_system::Resolvent;
pub(crate) use width_forecast::refuse_if_too_wide;
pub use workspace::Workspace;
