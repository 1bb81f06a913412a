//! Entry-wise approximate equality.

use super::Banded;
use crate::scalar::Scalar;
use approx::{AbsDiffEq, RelativeEq, UlpsEq};

impl<T: Scalar + AbsDiffEq<Epsilon: Clone>> AbsDiffEq for Banded<T> {
    type Epsilon = T::Epsilon;

    fn default_epsilon() -> T::Epsilon {
        T::default_epsilon()
    }

    fn abs_diff_eq(&self, other: &Self, epsilon: T::Epsilon) -> bool {
        self.all_pairs(other, |a, b| a.abs_diff_eq(b, epsilon.clone()))
    }
}

impl<T: Scalar + RelativeEq<Epsilon: Clone>> RelativeEq for Banded<T> {
    fn default_max_relative() -> T::Epsilon {
        T::default_max_relative()
    }

    fn relative_eq(&self, other: &Self, epsilon: T::Epsilon, max_relative: T::Epsilon) -> bool {
        self.all_pairs(other, |a, b| a.relative_eq(b, epsilon.clone(), max_relative.clone()))
    }
}

impl<T: Scalar + UlpsEq<Epsilon: Clone>> UlpsEq for Banded<T> {
    fn default_max_ulps() -> u32 {
        T::default_max_ulps()
    }

    fn ulps_eq(&self, other: &Self, epsilon: T::Epsilon, max_ulps: u32) -> bool {
        self.all_pairs(other, |a, b| a.ulps_eq(b, epsilon.clone(), max_ulps))
    }
}
