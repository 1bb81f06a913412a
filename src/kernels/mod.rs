//! Inner loops on slices: the only code that knows about SIMD.
//!
//! Every kernel works on lanes of eight scalars, whatever the width of the registers. So the
//! order of operations, and with it every bit of a result, is the same on all instruction sets
//! that have a fused multiply-add. The kernels sit behind a trait object so that they are
//! compiled once, here, and not again in each crate that names a scalar type.

mod aligned;
mod blocks;
pub mod dispatch;
mod eight;
mod pack;
mod pairs;
mod polynomial;
mod resolvent;
mod survey;
mod vectors;
mod window;

pub use aligned::Aligned;
pub use blocks::{Run, Strided, StripProduct};
pub(crate) use dispatch::vectorized;
pub use eight::{Eight, Isa};
pub use polynomial::Stencil;
pub use resolvent::{ComplexLane, FactorShape, Resolvents};
pub use survey::{Band, Survey};
pub use window::{ColumnBand, HornerStep, Window};

use crate::number::Number;
use fearless_simd::{Simd, SimdBase};
use num_complex::Complex;
use pack::Packable;
use std::sync::LazyLock;

pub const LANES: usize = 8;
pub type Lane<T> = [T; LANES];
/// Eight columns of eight rows.
pub type Block<T> = [Lane<T>; LANES];

/// The width in bits of the SIMD registers in use: 512 for AVX-512, 256 for AVX2, and 128
/// for NEON and SSE2.
///
/// The widest that the processor has is chosen at the first call into this crate. On x86-64
/// the environment variable `PHIBAND_SIMD=avx2` or `sse2` caps it; other values cap nothing.
pub fn simd_bits() -> usize {
    f64::kernels().register_bits()
}

struct Backend<S>(S);

macro_rules! kernels {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),*) $(-> $output:ty)? = |$simd:pat_param| $body:expr;)*) => {
        pub trait Kernels<T: Number>: Send + Sync {
            $($(#[$doc])* fn $name(&self, $($argument: $type),*) $(-> $output)?;)*
        }

        impl<T: Packable, S: Simd> Kernels<T> for Backend<S> {
            $(fn $name(&self, $($argument: $type),*) $(-> $output)? {
                let $simd = self.0;
                self.0.vectorize(#[inline(always)] move || $body)
            })*
        }
    };
}

kernels! {
    fn register_bits() -> usize = |_| 8 * S::u8s::LEN;
    /// `sums[i] += a[i]·b[i]`
    fn add_products(a: &[T], b: &[T], sums: &mut [T]) = |simd| vectors::add_products(simd, a, b, sums);
    fn scale(factor: f64, lanes: &mut [Lane<T>]) = |simd| vectors::scale(simd, factor, lanes);
    /// The largest real or imaginary part in size; not finite if any is not.
    fn max_magnitude(values: &[T]) -> f64 = |simd| vectors::max_magnitude(simd, values);
    /// The inner product of each of `out.len()` consecutive basis vectors with `vector`.
    fn project(basis: &[Lane<T>], vector: &[Lane<T>], out: &mut [T]) = |simd| vectors::project(simd, basis, vector, out);
    /// `sum += Σ_v weights[v]·basis_v`
    fn add_combination(basis: &[Lane<T>], weights: &[T], sum: &mut [Lane<T>])
        = |simd| vectors::add_combination(simd, basis, weights, sum);
    fn survey(band: Band<'_, T>) -> Survey = |simd| survey::survey(simd, band);
    fn strip_product(product: StripProduct<'_, T>, out: &mut [Block<T>], scratch: &mut [Block<T>])
        = |simd| blocks::strip_product(simd, product, out, scratch);
    /// Writes the ∞-norm of each block, and returns that of their strip (NaN on overflow).
    fn block_norms(blocks: &[Block<T>], norms: &mut [f64]) -> f64 = |simd| blocks::block_norms(simd, blocks, norms);
    /// Adds the strip times each of `count` vectors to the first lane of that vector's sum.
    fn add_strip_products(strip: &[Block<T>], count: usize, vectors: Strided<&[Lane<T>]>, sums: Strided<&mut [Lane<T>]>)
        = |simd| blocks::add_strip_products(simd, strip, count, vectors, sums);
    /// `window ← window·X + constant·I`, once for each step.
    fn horner_steps(x: &ColumnBand<T>, steps: &[HornerStep<T>], window: &mut Window<T>)
        = |simd| window::horner_steps(simd, x, steps, window);
    /// Sets a stencil that was resized for `band` to scale·band + shift·I.
    fn fill_stencil(band: Band<'_, T>, scale: f64, shift: f64, stencil: &mut Stencil<T>)
        = |_| polynomial::fill_stencil(band, scale, shift, stencil);
    /// `x = Σ_j Y^j Σ_v coefficients[j·count + v]·vectors_v`
    fn polynomial(y: &Stencil<T>, coefficients: &[f64], vectors: &[Lane<T>], x: &mut [Lane<T>], scratch: &mut [Lane<T>])
        = |simd| polynomial::polynomial(simd, y, coefficients, vectors, x, scratch);
    /// Factors s·I − t·band for each pole s.
    fn factor(band: Band<'_, T>, t: f64, poles: &[ComplexLane<T>], factors: &mut [ComplexLane<T>])
        = |simd| resolvent::factor(simd, band, t, poles, factors);
    /// Sums the resolvents; for real `T`, their real parts.
    fn solve(sum: Resolvents<'_, T>, vectors: &[Lane<T>], x: &mut [Lane<T>], scratch: &mut [ComplexLane<T>])
        = |simd| resolvent::solve(simd, sum, vectors, x, scratch);
}

/// A scalar type's kernels for this processor.
pub trait HasKernels: Number {
    #[doc(hidden)]
    fn kernels() -> &'static dyn Kernels<Self>;
}

macro_rules! impl_has_kernels {
    ($($type:ty),*) => {$(
        impl HasKernels for $type {
            fn kernels() -> &'static dyn Kernels<Self> {
                static CHOSEN: LazyLock<Box<dyn Kernels<$type>>> =
                    LazyLock::new(|| dispatch::with_simd!(simd => Box::new(Backend(simd)) as Box<dyn Kernels<$type>>));
                CHOSEN.as_ref()
            }
        }
    )*};
}
impl_has_kernels!(f32, f64, Complex<f32>, Complex<f64>);
