//! Matrices, comparisons and references that several test modules share.

pub mod applications;
pub mod exact;
pub mod fixtures;
pub mod non_normal;
pub mod ocean;
pub mod operators;
pub mod problems;
pub mod random;
pub mod series;

use ndarray::{Array1, ArrayRef, Dimension};
use num_complex::Complex64;
use phiband::{Banded, Scalar};

/// A scalar type under test, with its way to and from `Complex64`.
pub trait Tested: Scalar {
    const EPSILON: f64;
    fn of(value: Complex64) -> Self;
    fn wide(self) -> Complex64;
}

macro_rules! impl_tested {
    ($($real:ty),*) => {$(
        impl Tested for $real {
            const EPSILON: f64 = <$real>::EPSILON as f64;
            fn of(value: Complex64) -> Self {
                value.re as $real
            }
            fn wide(self) -> Complex64 {
                f64::from(self).into()
            }
        }

        impl Tested for num_complex::Complex<$real> {
            const EPSILON: f64 = <$real>::EPSILON as f64;
            fn of(value: Complex64) -> Self {
                Self::new(value.re as $real, value.im as $real)
            }
            fn wide(self) -> Complex64 {
                Complex64::new(self.re.into(), self.im.into())
            }
        }
    )*};
}
impl_tested!(f32, f64);

/// Calls a generic function once for each scalar type.
macro_rules! for_all_scalars {
    ($function:ident($($argument:expr),*)) => {{
        $function::<f64>($($argument),*);
        $function::<f32>($($argument),*);
        $function::<num_complex::Complex64>($($argument),*);
        $function::<num_complex::Complex32>($($argument),*);
    }};
}
pub(crate) use for_all_scalars;

/// The largest of `values`, or NaN if there is one.
pub fn largest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, |peak, value| if value > peak || value.is_nan() { value } else { peak })
}

pub fn size<T: Tested, D: Dimension>(values: &ArrayRef<T, D>) -> f64 {
    largest(values.iter().map(|value| value.wide().norm()))
}

pub fn distance<T: Tested, U: Tested, D: Dimension>(a: &ArrayRef<T, D>, b: &ArrayRef<U, D>) -> f64 {
    assert_eq!(a.shape(), b.shape());
    largest(a.iter().zip(b).map(|(a, b)| (a.wide() - b.wide()).norm()))
}

/// Fails on NaN, as `<=` does.
macro_rules! assert_at_most {
    ($value:expr, $limit:expr $(, $($context:tt)*)?) => {{
        let (value, limit): (f64, f64) = ($value, $limit);
        assert!(value <= limit, "{value:e} is above {limit:e}: {}", [$(format!($($context)*),)? String::new()].concat());
    }};
}
pub(crate) use assert_at_most;

macro_rules! assert_fails {
    ($result:expr, $pattern:pat $(if $guard:expr)?) => {
        match $result {
            Err($pattern) $(if $guard)? => {}
            Err(other) => panic!("wrong error: {other}"),
            Ok(_) => panic!("no error"),
        }
    };
}
pub(crate) use assert_fails;

pub fn factorial(k: usize) -> f64 {
    (1..=k).map(|j| j as f64).product()
}

pub fn toeplitz(n: usize, below: f64, main: f64, above: f64) -> Banded<f64> {
    Banded::from_fn(n, 1, 1, |row, column| [below, main, above][column + 1 - row])
}

/// A closed column with upward flow and diffusion. Its columns sum to zero.
pub fn column(n: usize, flow: f64, diffusion: f64) -> Banded<f64> {
    let mut a = Banded::zeros(n, 1, 1).unwrap();
    for k in 1..n {
        let up = flow * (1.0 - (2.0 * k as f64 / n as f64 - 1.0).powi(2)) + diffusion;
        a[(k, k)] -= up;
        a[(k - 1, k)] += up;
        a[(k, k - 1)] += diffusion;
        a[(k - 1, k - 1)] -= diffusion;
    }
    a
}

/// A vector with smooth and rough parts, and an imaginary part where the type has one.
pub fn wavy<T: Tested>(n: usize, phase: f64) -> Array1<T> {
    Array1::from_shape_fn(n, |i| {
        T::of(Complex64::new(
            0.5 + (0.1 * i as f64 + phase).sin() + 0.3 * ((i * i) as f64 + phase).cos(),
            (1.7 * i as f64 - phase).sin(),
        ))
    })
}

/// Runs `work` in a pool of its own. A count of allocations sees only one thread, so it needs a pool of one.
pub fn on_threads<R: Send>(threads: usize, work: impl FnOnce() -> R + Send) -> R {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}
