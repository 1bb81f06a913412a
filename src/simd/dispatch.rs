//! The choice of instruction set, made once per process.

use fearless_simd::{Level, Simd, SimdBase};
use std::sync::LazyLock;

/// The best level of this processor, lowered to the cap in `PHIBAND_SIMD`.
pub static LEVEL: LazyLock<Level> = LazyLock::new(|| {
    let best = Level::new();
    #[cfg(target_arch = "x86_64")]
    match std::env::var("PHIBAND_SIMD").as_deref() {
        Ok("avx2") => return best.as_avx2().map_or(best, Level::Avx2),
        Ok("sse2") => return best.as_sse2().map_or(best, Level::Sse2),
        _ => {}
    }
    best
});

/// Whether this instruction set gets the optional copies of loops for common bandwidths. SSE2 does not: few processors
/// stop there, and its copies are the slowest to compile. Call this function in a `const` block, so that
/// the copies for SSE2 are never generated.
pub const fn has_fast_paths<S: Simd>() -> bool {
    S::u8s::LEN > 16 || !cfg!(target_arch = "x86_64")
}

/// Evaluates `$body` with `$simd` bound to the token of the chosen level.
///
/// Unlike `fearless_simd::dispatch!` it never raises a capped level, and it compiles no
/// SSE4.2 copy, which has nothing to add for floating point.
#[cfg(target_arch = "x86_64")]
macro_rules! with_simd {
    ($simd:ident => $body:expr) => {
        match *$crate::simd::dispatch::LEVEL {
            fearless_simd::Level::Avx512($simd) => $body,
            fearless_simd::Level::Avx2($simd) => $body,
            other => $crate::simd::dispatch::on_sse2(other, move |$simd| $body),
        }
    };
}

/// Keeps the SSE2 copy, and its large stack frame, out of the caller.
#[cfg(target_arch = "x86_64")]
#[inline(never)]
pub fn on_sse2<R>(level: Level, body: impl FnOnce(fearless_simd::Sse2) -> R) -> R {
    body(level.as_sse2().expect("every x86-64 processor has SSE2"))
}

#[cfg(not(target_arch = "x86_64"))]
macro_rules! with_simd {
    ($simd:ident => $body:expr) => {
        fearless_simd::dispatch!(*$crate::simd::dispatch::LEVEL, $simd => $body)
    };
}
pub(crate) use with_simd;

/// Evaluates `$body` compiled for the chosen level, so that its plain loops are vectorised too.
/// Every function that the body calls must be `#[inline(always)]`. The body captures its variables by value, since a
/// reference would be read again after every store.
macro_rules! vectorized {
    ($isa:ident => $body:expr) => {
        $crate::simd::dispatch::with_simd!($isa => fearless_simd::Simd::vectorize($isa, #[inline(always)] move || $body))
    };
}
pub(crate) use vectorized;
