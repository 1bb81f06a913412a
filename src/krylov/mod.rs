//! φ_k(tA)·b from products alone, for any [`Operator`].
//!
//! Use it when A is not banded, or not at hand as a matrix. For banded A, [`action`](crate::action) is faster.
//!
//! | The operator | Method | Products |
//! |---|---|---|
//! | any | restarted Arnoldi (Eiermann and Ernst, 2006) | up to about ‖tA‖ |
//! | stiff, with its spectrum near the real axis | Chebyshev's series | about 6·√‖tA‖ |
//! | stiff, with its spectrum near the imaginary axis | the same | about the spectral radius |
//! | stiff and Hermitian, with a shifted solve | shift and invert | about 40 solves |
//!
//! The choice is automatic unless you force a [`Method`]. Only the last row needs anything [declared](declare).
//!
//! ```
//! use ndarray::Array1;
//! use phiband::krylov;
//!
//! // Diffusion on a ring, which has no narrow band.
//! let n = 64;
//! let ring = krylov::from_fn(n, |x, y| {
//!     for i in 0..n {
//!         y[i] = x[(i + n - 1) % n] - 2.0 * x[i] + x[(i + 1) % n];
//!     }
//! });
//! let spike = Array1::from_shape_fn(n, |i| if i == 0 { 1.0f64 } else { 0.0 });
//! let mut x = Array1::zeros(n);
//! let settings = krylov::Settings::default().restart(10);
//! let report = krylov::Workspace::new().apply(0, 5.0, &ring, &spike, &mut x, &settings)?;
//! assert!((x.sum() - 1.0).abs() < 1e-11 && report.restarts > 0);
//! # Ok::<(), phiband::Error>(())
//! ```
//!
//! Without a [bound on growth](Operator::growth_bound) the error is an estimate, which cannot see a growing mode of which
//! b holds less than the tolerance. With one, the result is right or refused.

mod arnoldi;
mod augmented;
mod chebyshev;
mod closures;
mod driver;
mod eiermann_ernst;
mod factors;
mod field_test;
mod operator;
mod piece;
mod probe;
mod refusals;
mod run;
mod safeguards;
mod select;
mod settings;
mod shift_invert;
mod small_exponential;
mod spectrum;
mod step_control;
mod taylor;
mod workspace;

pub use closures::{Declared, FromFn, TryFromFn, declare, from_fn, try_from_fn};
pub use operator::{Operator, Symmetry};
pub use settings::{Method, Report, Settings};
pub use workspace::{Workspace, phi_action};
