//! The passes of a step over the owned columns. Between two passes, the halo of the first one's output is exchanged.

pub mod column;
mod continuity;
pub mod explicit;
pub mod fluxes;
mod frozen;
pub mod lines;
pub mod operator;
pub mod partition;
mod propagator;
pub mod shape;
mod stability;
mod stages;

use super::limiter::{Limiter, States};
use super::{Fields, Report, Settings};
use crate::error::Result;
use crate::simd::LANES;
use column::{Chunk, Step};
use lines::{FINITE, Lanes, POSITIVE, read, read_block, total};
use partition::Partition;
use shape::Shape;
use stages::Stages;

/// A chunk has about this many lanes of tracers, which stay in the cache. Tuned.
const CHUNK_LANES: usize = 2048;

#[derive(Clone, Copy)]
pub enum Pass<'a> {
    /// Checks the caller's state, and copies it to the output.
    Load,
    /// The first stage, from the old state.
    Predict(&'a Fields<'a>),
    /// Sets the output to the limiter's shares.
    Measure(&'a States<'a>),
    /// The second stage, with those shares. It writes the new state to the caller's arrays.
    Correct(&'a States<'a>, &'a Lanes),
}

/// The scratch of one partition.
#[derive(Clone, Debug)]
pub struct Worker {
    wet_columns: Vec<usize>,
    chunk_len: usize,
    pub stages: Stages,
}

impl Worker {
    pub fn new(shape: Shape, columns: usize, settings: &Settings) -> Result<Self> {
        // A chunk has two to four groups of eight columns. With two, the dear columns can share one group.
        let chunk_len = (LANES * (CHUNK_LANES / LANES / shape.block).clamp(2, 4)).min(columns.max(1));
        let limiter = settings.limiter.then(|| Limiter::new(shape, chunk_len)).transpose()?;
        Ok(Self { wet_columns: Vec::new(), chunk_len, stages: Stages::new(shape, chunk_len, limiter)? })
    }

    #[inline]
    pub fn run(&mut self, step: &Step<'_>, pass: Pass<'_>, part: &mut Partition<'_>) -> Result<Report> {
        if matches!(pass, Pass::Load) {
            self.wet_columns.clear();
            self.wet_columns.extend(part.columns.clone().filter(|&column| !step.grid.wet()[column].is_empty()));
            self.stages
                .limiter
                .iter_mut()
                .try_for_each(|limiter| limiter.fluxes.lay_out(step, part.columns.clone()))?;
        }
        let mut report = Report::default();
        for (index, columns) in self.wet_columns.chunks(self.chunk_len).enumerate() {
            let chunk = Chunk { step, index, columns };
            match pass {
                Pass::Load => load(chunk, part)?,
                Pass::Predict(old) => report.include(self.stages.predict(chunk, old, part)?),
                Pass::Measure(states) => {
                    self.stages.limiter.iter_mut().try_for_each(|limiter| limiter.measure(chunk, states, part))?;
                }
                Pass::Correct(states, shares) => self.stages.correct(chunk, states, shares, part)?,
            }
        }
        Ok(report)
    }
}

fn load(chunk: Chunk<'_>, part: &mut Partition<'_>) -> Result<()> {
    for column in chunk.columns() {
        let record = part.record(column.index);
        let (tracers, thickness) = record.output.split_at_mut(chunk.step.shape.block);
        read(record.thickness.view(), column.wet.clone(), thickness);
        column.check("the thickness", None, thickness, POSITIVE)?;
        read_block(record.tracers.view(), &column.wet, tracers);
        if !total(tracers).is_finite() {
            column.check_block("the value", tracers, FINITE)?;
        }
    }
    Ok(())
}
