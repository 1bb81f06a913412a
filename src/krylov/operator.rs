//! What Krylov needs of a matrix.

use crate::banded::Banded;
use crate::error::{Error, Result, check_shape};
use crate::number::Arithmetic;
use crate::scalar::Scalar;
use ndarray::{ArrayBase, ArrayRef1, ArrayRef2, Data, Ix2};
use std::cell::RefCell;
use std::fmt;

/// A square linear operator, known by its products.
///
/// [`Banded`], two-dimensional arrays and closures (through [`from_fn`]) implement it.
pub trait Operator<T: Scalar> {
    /// The length of the vectors that it acts on.
    fn size(&self) -> usize;

    /// Sets y = A·x. Both are contiguous and have [`size`](Self::size) entries, and `y` arrives as zeros.
    ///
    /// # Errors
    /// An implementation's own failures go in [`Error::External`], and end the computation.
    fn multiply(&self, x: &ArrayRef1<T>, y: &mut ArrayRef1<T>) -> Result<()>;

    /// Checks the operator before its first product. The default accepts it.
    ///
    /// # Errors
    /// Whatever makes the operator unusable, such as an entry that is not finite.
    fn check(&self) -> Result<()> {
        Ok(())
    }
}

impl<T: Scalar> Operator<T> for Banded<T> {
    fn size(&self) -> usize {
        self.size()
    }

    fn multiply(&self, x: &ArrayRef1<T>, y: &mut ArrayRef1<T>) -> Result<()> {
        self.mul_vector_into(x, y)
    }

    fn check(&self) -> Result<()> {
        self.check_entries()
    }
}

impl<T: Scalar> Operator<T> for ArrayRef2<T> {
    fn size(&self) -> usize {
        self.nrows()
    }

    fn multiply(&self, x: &ArrayRef1<T>, y: &mut ArrayRef1<T>) -> Result<()> {
        check_shape("the matrix", self.shape(), &[y.len(), x.len()])?;
        y.iter_mut().zip(self.rows()).for_each(|(y, row)| *y = row.dot(x));
        Ok(())
    }

    fn check(&self) -> Result<()> {
        check_shape("the matrix", self.shape(), &[self.nrows(); 2])?;
        let broken = self.indexed_iter().find(|(_, entry)| !entry.is_bounded());
        broken.map_or(Ok(()), |((row, column), _)| Err(Error::non_finite("the matrix", &[row, column])))
    }
}

macro_rules! forward_operator {
    ($([$($generics:tt)*] $type:ty => $target:ty),*) => {$(
        impl<T: Scalar, $($generics)*> Operator<T> for $type {
            fn size(&self) -> usize {
                <$target as Operator<T>>::size(self)
            }

            fn multiply(&self, x: &ArrayRef1<T>, y: &mut ArrayRef1<T>) -> Result<()> {
                <$target as Operator<T>>::multiply(self, x, y)
            }

            fn check(&self) -> Result<()> {
                <$target as Operator<T>>::check(self)
            }
        }
    )*};
}
forward_operator!([S: Data<Elem = T>] ArrayBase<S, Ix2> => ArrayRef2<T>, [A: Operator<T> + ?Sized] &A => A, [A: Operator<T> + ?Sized] Box<A> => A);

/// The operator on vectors of length `n` whose product `product(x, y)` sets y = A·x.
pub fn from_fn<T: Scalar, F: FnMut(&ArrayRef1<T>, &mut ArrayRef1<T>)>(n: usize, product: F) -> FromFn<F> {
    FromFn { size: n, product: RefCell::new(product) }
}

/// A closure as an [`Operator`]. See [`from_fn`].
pub struct FromFn<F> {
    size: usize,
    product: RefCell<F>,
}

impl<F> fmt::Debug for FromFn<F> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("FromFn").field("size", &self.size).finish_non_exhaustive()
    }
}

impl<T: Scalar, F: FnMut(&ArrayRef1<T>, &mut ArrayRef1<T>)> Operator<T> for FromFn<F> {
    fn size(&self) -> usize {
        self.size
    }

    fn multiply(&self, x: &ArrayRef1<T>, y: &mut ArrayRef1<T>) -> Result<()> {
        (self.product.borrow_mut())(x, y);
        Ok(())
    }
}
