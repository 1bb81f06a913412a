//! The halves of the sources before and after the transport.
//!
//! The second was evaluated on the predicted tracers, of which the limited transport may have left less. Where it would then overdraw a
//! cell, the sources are asked again with that cell empty. If they stop, as a decay or a reaction does, those rates replace the first
//! for the whole column, so what one tracer loses another still gains. If they go on, as a cooling does, the value may be negative.

use super::States;
use crate::error::Result;
use crate::simd::{Buffer, Isa, LANES, vectorized};
use crate::tracer::step::column::Column;
use crate::tracer::step::explicit::{State, set_sources};
use crate::tracer::step::lines::Lanes;
use crate::tracer::step::shape::Shape;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Asked {
    No,
    Empty,
    Signed,
}

#[derive(Clone, Debug)]
pub struct Sources {
    /// Blocks: the state that is asked about, and its rates.
    state: Buffer,
    rates: Buffer,
    asked: Vec<Asked>,
}

impl Sources {
    pub fn new(shape: Shape) -> Result<Self> {
        let block = || Buffer::zeros(shape.block);
        Ok(Self { state: block()?, rates: block()?, asked: vec![Asked::No; shape.block * LANES] })
    }

    /// Sets `gains` to what the sources add to the `carried` values. A change of them also goes into `accurate` and `added`.
    pub fn run(
        &mut self,
        column: &Column<'_>,
        states: &States<'_>,
        carried: &Lanes,
        gains: &mut Lanes,
        accurate: &mut Lanes,
        added: &mut [f64],
    ) -> Result<()> {
        let half_step = 0.5 * column.step.flow.dt;
        let stage = State::of(column, &states.predicted, column.step.flow.dt);
        let lines = || {
            (0..column.step.shape.tracers)
                .map(|tracer| column.cell(tracer, column.wet.start)..column.cell(tracer, column.wet.end))
        };
        set_sources(column, stage, &mut self.rates)?;
        gains.fill([0.0; LANES]);
        let [carried, predicted] = [carried, stage.tracers].map(Lanes::as_flattened);
        let gains = gains.as_flattened_mut();
        let overdraws = |carried: f64, gain: f64| (carried >= 0.0) & (carried + gain < 0.0);
        let mut is_overdrawn = false;
        for cells in lines() {
            for ((gain, rate), &carried) in
                gains[cells.clone()].iter_mut().zip(&self.rates.as_flattened()[cells.clone()]).zip(&carried[cells])
            {
                *gain = half_step * rate;
                is_overdrawn |= overdraws(carried, *gain);
            }
        }
        if !is_overdrawn {
            return Ok(());
        }

        self.state.copy_from_slice(stage.tracers);
        self.asked.fill(Asked::No);
        // Each cell changes twice at most.
        loop {
            let mut has_changed = false;
            for cell in lines().flatten() {
                let is_overdrawn = overdraws(carried[cell], gains[cell]);
                // A prediction that undershoots would draw on whatever it turns into.
                let undershoots = carried[cell] >= 0.0 && predicted[cell] < 0.0;
                let (asked, value) = match self.asked[cell] {
                    Asked::No if is_overdrawn || undershoots => (Asked::Empty, 0.0),
                    Asked::Empty if is_overdrawn => (Asked::Signed, predicted[cell]),
                    _ => continue,
                };
                self.asked[cell] = asked;
                self.state.as_flattened_mut()[cell] = value;
                has_changed = true;
            }
            if !has_changed {
                return Ok(());
            }
            set_sources(column, State { tracers: &self.state, ..stage }, &mut self.rates)?;
            for (cells, added) in lines().zip(&mut *added) {
                for (cell, next) in cells.zip(&stage.thickness.as_flattened()[column.wet.start..]) {
                    let gain = half_step * self.rates.as_flattened()[cell];
                    let change = gain - std::mem::replace(&mut gains[cell], gain);
                    accurate.as_flattened_mut()[cell] += change;
                    *added += column.area * next * change;
                }
            }
        }
    }
}

/// Sets `carried` to the `old` tracers plus half a step of their `rates`, if there are sources.
pub fn add_first_half(column: &Column<'_>, old: State<'_>, rates: &Lanes, carried: &mut Lanes) {
    carried.copy_from_slice(old.tracers);
    let cells = column.cells();
    let half_step = 0.5 * column.step.flow.dt;
    if column.step.flow.sources.is_some() {
        vectorized!(isa => for start in cells.starts() {
            for ((value, &rate), &h) in carried[start..].iter_mut().zip(&rates[start..]).zip(&old.thickness[..cells.lanes]) {
                *value = isa.eight(h).if_positive(isa.eight(rate) * half_step + *value, 0.0).lane();
            }
        });
    }
}
