//! The shares of its gains and of its losses that a cell has room for, in a byte each. They are rounded down.
//!
//! Four cells make a finite `f64`, so the shares travel like tracers, in a quarter of their memory and messages.

use crate::simd::{Eight, Isa, LANES, Lane};
use crate::tracer::step::lines::Lanes;
use crate::tracer::step::shape::Shape;

pub type Shares = [Lane<u16>];

/// A share of 1.
const WHOLE: f64 = 128.0;

/// The shares of one column, from those of all.
pub fn of_column(all: &Lanes, shape: Shape, column: usize) -> &Shares {
    bytemuck::cast_slice(&all[column * shape.quarter_block()..][..shape.quarter_block()])
}

pub fn from_lanes_mut(lanes: &mut Lanes) -> &mut Shares {
    bytemuck::cast_slice_mut(lanes)
}

#[inline(always)]
pub fn pack<S: Isa>(gain: Eight<S>, loss: Eight<S>) -> Lane<u16> {
    // Adding 2⁵² leaves a whole number in the low bits.
    let sums = (gain * WHOLE).floor().mul_add(256.0, (loss * WHOLE).floor() + (1u64 << 52) as f64).lane();
    let mut shares = [0; LANES];
    for i in 0..LANES {
        shares[i] = sums[i].to_bits() as u16;
    }
    shares
}

/// The share of a `correction` that both our cell and theirs have room for.
#[inline(always)]
pub fn common<S: Isa>(isa: S, correction: Eight<S>, ours: &Lane<u16>, theirs: &Lane<u16>) -> Eight<S> {
    let mut gain = [0.0; LANES];
    let mut loss = [0.0; LANES];
    for i in 0..LANES {
        let [ours, theirs] = [i32::from(ours[i]), i32::from(theirs[i])];
        gain[i] = f64::from((ours >> 8).min(theirs & 0xff));
        loss[i] = f64::from((ours & 0xff).min(theirs >> 8));
    }
    correction.if_positive(isa.eight(gain), loss) * (1.0 / WHOLE)
}

/// The share of a `correction` from outside that a cell has room for.
pub fn own(correction: f64, shares: u16) -> f64 {
    f64::from(if correction > 0.0 { shares >> 8 } else { shares & 0xff }) / WHOLE
}
