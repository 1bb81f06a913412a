//! Exponential integrators for y′ = Ay + R(t, y), where A holds the stiffness.
//!
//! An [`Integrator`] keeps A and the step fixed, and prepares a banded A once. [`Rosenbrock`] takes
//! a new Jacobian at every step.
//!
//! ```
//! use ndarray::Array1;
//! use phiband::{Banded, action, etd};
//!
//! // u′ = u″ + u − u³
//! let a = Banded::from_fn(50, 1, 1, |row, column| if row == column { -200.0 } else { 100.0 });
//! let mut integrator = etd::Integrator::banded(etd::Scheme::Krogstad, 0.1, &a, &action::Settings::default())?;
//! let mut u = Array1::from_elem(50, 0.5f64);
//! for step in 0..100 {
//!     integrator.step(0.1 * f64::from(step), &mut u, |_, u, r| r.zip_mut_with(u, |r, &u| *r = u - u * u * u))?;
//! }
//! assert!(u[25] > 0.8 && u[25] < 1.0);
//! # Ok::<(), phiband::Error>(())
//! ```

mod integrator;
mod rosenbrock;

pub use integrator::{Integrator, Scheme};
pub use rosenbrock::Rosenbrock;

use crate::combination::locate_non_finite;
use crate::error::{Error, Result, check_finite, check_shape};
use crate::number::{Arithmetic, max_or_nan};
use crate::scalar::Scalar;
use ndarray::ArrayRef1;

/// What one step did.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// Products with the linear part, or banded solves, in all stages.
    pub products: usize,
}

fn check_step(dt: f64) -> Result<()> {
    if dt.is_normal() { Ok(()) } else { Err(Error::invalid("dt", dt, "finite and not zero")) }
}

/// The largest real or imaginary part in size; not finite if any is not.
fn size<T: Scalar>(vector: &ArrayRef1<T>) -> f64 {
    match vector.as_slice() {
        Some(entries) => T::kernels().max_magnitude(entries),
        None => vector.iter().map(|entry| T::kernels().max_magnitude(&[*entry])).fold(0.0, max_or_nan),
    }
}

fn check_entries<T: Scalar>(what: &'static str, vector: &ArrayRef1<T>) -> Result<()> {
    if size(vector).is_finite() { Ok(()) } else { Err(locate_non_finite(what, None, vector)) }
}

fn check_state<T: Scalar>(t: f64, y: &ArrayRef1<T>, n: usize) -> Result<()> {
    check_finite("t", t)?;
    check_shape("y", y.shape(), &[n])?;
    check_entries("y", y)
}

/// Sets out = dt·function(t, y), and checks it.
fn increment<T: Scalar>(
    function: &mut impl FnMut(f64, &ArrayRef1<T>, &mut ArrayRef1<T>),
    t: f64,
    dt: f64,
    y: &ArrayRef1<T>,
    out: &mut ArrayRef1<T>,
) -> Result<()> {
    out.fill(T::zero());
    function(t, y, out);
    check_entries("the right-hand side", out)?;
    out.mapv_inplace(|entry| entry.times(dt));
    check_entries("", out).map_err(|_| Error::Overflow { what: "dt times the right-hand side" })
}

/// out = Σ weight·vector
fn mix<T: Scalar>(out: &mut ArrayRef1<T>, terms: &[(f64, &ArrayRef1<T>)]) {
    out.fill(T::zero());
    terms.iter().for_each(|&(weight, vector)| out.zip_mut_with(vector, |out, entry| *out += entry.times(weight)));
}
