//! A column-split stepper for ocean tracers (Calandrini, Pieper and Gunzburger, arXiv:1910.02189).
//!
//! Vertical advection and diffusion go into one banded exponential for each column, so they put no
//! limit on the step. Horizontal terms and sources are explicit, in two stages. The step has second order,
//! conserves content to rounding and keeps constants constant, also while the layers move.
//!
//! ```
//! use ndarray::{Array2, Array3};
//! use phiband::tracer::{Advection, FiniteVolume, Flow, Grid, Mesh, Settings, Stepper};
//!
//! // Two columns of ten layers. Water goes out at the top and comes back at the bottom.
//! let (mesh, grid) = (Mesh::rectangle([2, 1], [100.0, 100.0])?, Grid::uniform(2, 10, 1e4)?);
//! let transport = Array2::from_shape_fn((1, 10), |(_, level)| if level < 5 { 50.0 } else { -50.0 });
//! let mut thickness = Array2::ones((2, 10));
//! let mut tracers = Array3::from_shape_fn((2, 1, 10), |(_, _, level)| level as f64);
//! let before = grid.content(&tracers, &thickness)?;
//!
//! let mut stepper = Stepper::new(grid, 1, &Settings::default().limiter(true))?;
//! let horizontal = FiniteVolume::new(&mesh, &transport, Advection::Upwind);
//! let report = stepper.step(&mut tracers, &mut thickness, &Flow::new(120.0, &horizontal))?;
//!
//! assert!(report.vertical_cfl > 2.9 && report.horizontal_cfl < 1.0);
//! let after = stepper.grid().content(&tracers, &thickness)?;
//! assert!((after[0] / before[0] - 1.0).abs() < 1e-14);
//! # Ok::<(), phiband::Error>(())
//! ```

mod flow;
mod forcing;
mod grid;
mod horizontal;
mod limiter;
mod settings;
mod step;
mod stepper;

pub use flow::{Coordinate, Flow, Stage};
pub use forcing::{Opening, VerticalTerms};
pub use grid::{Grid, MAX_LEVELS};
#[cfg(feature = "mpas")]
pub use horizontal::mpas;
pub use horizontal::{Edge, Face, Fields, FiniteVolume, Horizontal, Mesh};
pub use settings::{Advection, Corrector, Method, Report, Settings};
pub use stepper::{HostError, Stepper};
