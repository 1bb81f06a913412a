//! The φ-functions of banded matrices, which every exponential integrator is built from:
//!
//! φ₀(z) = e^z, φ₁(z) = (e^z − 1)/z, and in general φ_k(z) = Σ_j z^j/(j + k)!.
//!
//! ```
//! use phiband::{Banded, ndarray::Array1};
//!
//! let a = Banded::from_fn(1000, 1, 1, |row, column| if row == column { -2.0 } else { 1.0 });
//! let b = Array1::<f64>::ones(1000);
//!
//! let p = phiband::phi(1, &a)?; // φ₁(A), banded again
//! let x = phiband::phi_action(1, &a, &b)?; // φ₁(A)·b, without forming φ₁(A)
//! assert!((p.mul_vector(&b)? - x).iter().all(|difference| difference.abs() < 1e-14));
//! # Ok::<(), phiband::Error>(())
//! ```
//!
//! | You need | One call | With settings, reuse and a report | Work grows like |
//! |---|---|---|---|
//! | the matrix φ_k(A) | [`phi`] | [`squaring`] | n·(width of the result)² |
//! | φ_k(A)·b for banded A | [`phi_action`] | [`action`] | n for parabolic A, n·‖A‖ for waves |
//! | φ_k(A)·b from products with A alone | [`krylov::phi_action`] | [`krylov`] | √‖A‖ to ‖A‖ products |
//! | φ_k(A)·b for periodic or scrambled A | [`Reordered::phi_action`] | [`Reordered::plan`] | as for a band |
//! | φ_k(M⁻¹K)·b | [`WithMass::phi_action`] | [`WithMass::plan`] | as for a band |
//! | the derivative of φ_k(A)·b by A | [`phi_derivative_action`] | [`Derivative`] | as for a band |
//! | A⁻¹·b | [`Banded::lu`] | [`Lu`] | n·(width of A)² |
//! | φ_k(A)·B for many short A | | [`action::Batch`] | their entries |
//! | φ_k of a number | [`phi_scalar`] | | |
//! | the solution of a stiff y′ = F(t, y) | [`etd::solve`] | [`etd::Solver`] | n for each step |
//! | fixed steps of y′ = Ay + R(t, y) | | [`etd::Integrator`] | |
//! | steps of ocean tracers | | [`tracer`] | columns × levels × tracers |
//! | error bounds and bandwidths in advance | | [`bounds`] | |
//!
//! # Conventions
//!
//! - Entries are `f32`, `f64` or their complex types. Times, tolerances and norms are always `f64`.
//!   [`scalar`] has helpers for code that is generic over the four types.
//! - Arguments come in one order: the order k, the time t, the matrix, the vectors, the output, the settings.
//! - Vectors are [`ndarray`] arrays or views with any strides. [`aview1`] and [`aview_mut1`] lend a slice as one.
//! - A tolerance limits the ∞-norm error from truncation and trimming, relative to the natural size of the result;
//!   each `Settings::tolerance` names that size. Rounding adds about ε·‖tA‖, and reports estimate it.
//! - A call that cannot give the answer returns an [`Error`], and leaves the caller's arrays as they were.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `rayon` (default) | [threads](#threads) |
//! | `approx` | the comparison traits of the `approx` crate for [`Banded`] |
//! | `proptest` | `strategies`, which draws band matrices for property tests |
//! | `mpas` | `tracer::mpas`, which reads MPAS meshes in pure Rust |
//!
//! The features `mpi` and `peers` serve an example and a benchmark, and add nothing to the library.
//!
//! # Threads
//!
//! With the feature `rayon`, these run on the current thread pool once they take more than about a millisecond: forming φ,
//! [`Banded::mul_banded`], every call on a block of vectors, and the tracer stepper. Smaller calls stay on the calling thread.
//! [`squaring::batch`] always uses the pool. Results have the same bits for any number of threads.
//!
//! A warm workspace allocates nothing for the threads either. But a call from outside the pool enters it through rayon's own queue,
//! which allocates about once in 60 entries. To avoid that, or to limit the threads, call from inside `ThreadPool::install`.
//!
//! "The paper" in these pages is Calandrini, Pieper and Gunzburger, arXiv:1910.02189.

pub mod action;
pub mod bounds;
pub mod etd;
pub mod krylov;
pub mod scalar;
pub mod squaring;
#[cfg(feature = "proptest")]
pub mod strategies;
pub mod tracer;

mod accuracy;
mod banded;
mod error;
mod kernels;
mod number;
mod reduction;
mod series;
mod simd;
mod support;

pub use action::phi_action;
pub use banded::{Banded, Bandwidths, Lu, Norm};
pub use error::{Error, Result};
pub use kernels::simd_bits;
#[doc(no_inline)]
pub use ndarray::{aview_mut1, aview1};
pub use number::orders::MAX_ORDER;
pub use reduction::{Derivative, Reordered, WithMass, phi_derivative_action};
#[doc(inline)]
pub use scalar::{Scalar, phi_scalar};
pub use squaring::phi;
pub use {ndarray, num_complex};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/accuracy.md")]
#[doc = include_str!("../docs/methods.md")]
#[doc = include_str!("../docs/tracers.md")]
struct Manual;
