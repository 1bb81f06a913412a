//! The whole algorithm, with its results left as strips.
//!
//! Trimming thresholds come from a guess at how errors will grow. The bound that is carried
//! along uses the norms that did occur, so a run whose guess was too bold is seen and repeated.

use super::balance::Balance;
use super::base::Scaled;
use super::choice::{Choice, Model};
use super::doubling::{Doubler, Job};
use super::formula::{Derived, Formula};
use super::hopeless::refuse_early;
use super::level::{Level, Room};
use super::{ROUNDING_LIMIT, Settings};
use crate::banded::Strips;
use crate::error::{Error, Result};
use crate::kernels::{Band, LANES, Survey};
use crate::number::{Arithmetic, power_of_two};
use crate::orders::{INVERSE_FACTORIAL, Orders, PerOrder};
use crate::scalar::{Scalar, phi_wide};

/// The last attempt trims nothing and takes the highest degree.
const ATTEMPTS: usize = 4;
/// The rest of the tolerance is left for the final trimming to a band.
const TOLERANCE_SHARE: f64 = 0.75;
/// Up to this ‖φ₀‖, a product cannot cancel enough to matter.
const HARMLESS_NORM: f64 = 8.0;

/// What a run did, and how far off it may be.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Outcome {
    pub(super) choice: Choice,
    /// Bounds on the ∞-norm of the error from truncation and trimming.
    pub errors: PerOrder<f64>,
    /// The part of those that truncation alone causes.
    truncation: PerOrder<f64>,
    pub rounding: f64,
}

impl Outcome {
    pub fn degree(&self) -> usize {
        self.choice.degree
    }

    pub fn scaling(&self) -> usize {
        self.choice.scaling
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Engine<T: Scalar> {
    balance: Balance<T>,
    scaled: Scaled<T>,
    doubler: Doubler<T>,
    levels: [Level<T>; 2],
    current: usize,
    room: Room,
}

impl<T: Scalar> Engine<T> {
    /// φ_k from the last run.
    pub fn phi(&self, k: usize) -> &Strips<T> {
        &self.levels[self.current].phis[k]
    }

    /// A lower bound on ‖φ_k‖∞ that is safe to divide by. The kernels overstate complex magnitudes.
    pub fn size_of(&self, k: usize) -> f64 {
        (self.phi(k).norm() / if T::IS_COMPLEX { 1.083 } else { 1.0 }).max(T::TINY)
    }

    /// An error bound over ‖φ_k‖∞. A bound that overflowed on the way is infinite.
    pub fn relative(&self, k: usize, error: f64) -> f64 {
        if error.is_nan() { f64::INFINITY } else { error / self.size_of(k) }
    }

    /// Counts a copy of the results against the memory limit of the last run.
    pub fn claim(&mut self, bytes: usize) -> Result<()> {
        self.room.claim(bytes)
    }

    /// Computes φ_k(t·band) for each of `orders`, with settings that were checked.
    pub fn run(
        &mut self,
        orders: Orders,
        t: f64,
        band: Band<'_, T>,
        survey: Survey,
        settings: &Settings,
    ) -> Result<Outcome> {
        if band.width() == 1 && settings.degree.is_none() && settings.scaling.is_none() {
            return self.run_diagonal(orders, t, band, settings);
        }
        let tolerance = settings.tolerance_for::<T>();
        let balanced = self.balance.apply(band, t, &survey)?;
        let survey = if balanced { T::kernels().survey(self.balance.matrix.band()) } else { survey };
        let model = Model::new(band, t, survey, orders, tolerance);
        refuse_early(orders, t, band, &model, settings)?;
        let (mut slack, mut attempt) = (model.first_slack(settings), 1);
        loop {
            let choice = model.choose(settings, slack)?;
            let (band, t) = if balanced { (self.balance.matrix.band(), 1.0) } else { (band, t) };
            self.scaled.load(band, t, choice.scaling, model.scaled_norm(choice.scaling))?;
            let mut outcome = self.attempt(orders, &model, choice, settings, slack)?;
            if balanced {
                for k in orders.iter() {
                    self.balance.undo(
                        &mut self.levels[self.current].phis[k],
                        [&mut outcome.errors[k], &mut outcome.truncation[k]],
                    );
                }
                self.check_finite(orders)?;
            }
            let unavoidable = if settings.degree.is_some() && settings.scaling.is_some() { 2.0 } else { 0.0 };
            let excess = |k: usize| {
                outcome.errors[k]
                    / (TOLERANCE_SHARE * tolerance * self.size_of(k) + unavoidable * outcome.truncation[k])
            };
            let excess = orders.iter().map(excess).fold(0.0, crate::number::max_or_nan);
            if excess <= 1.0 || attempt == ATTEMPTS || slack == f64::INFINITY {
                return Ok(outcome);
            }
            attempt += 1;
            slack = if attempt == ATTEMPTS || excess.is_nan() { f64::INFINITY } else { slack * 8.0 * excess };
        }
    }

    fn start(&mut self, settings: &Settings) -> Result<()> {
        (self.room, self.current) = (Room::new(settings.limits.memory), 0);
        self.levels.iter_mut().try_for_each(Level::clear)
    }

    fn run_diagonal(&mut self, orders: Orders, t: f64, band: Band<'_, T>, settings: &Settings) -> Result<Outcome> {
        self.start(settings)?;
        self.levels[0].start(orders, band.size, &mut self.room)?;
        for k in orders.iter() {
            for (index, entries) in band.diagonals.chunks(LANES).enumerate() {
                self.room.push(&mut self.levels[0].phis[k], index..index + 1, |blocks| {
                    blocks[0] = [[T::zero(); LANES]; LANES];
                    entries
                        .iter()
                        .enumerate()
                        .for_each(|(i, entry)| blocks[0][i][i] = T::narrow(phi_wide(k, entry.widen() * t)));
                })?;
            }
        }
        self.check_finite(orders)?;
        // The product t·a is rounded, unless t is 1.
        let arguments = band.diagonals.iter().map(|entry| entry.widen() * t).filter(|z| t != 1.0 && z.re > -750.0);
        let rounding = 4.0 * T::PRECISION + f64::EPSILON * arguments.map(|z| z.l1_norm()).fold(0.0, f64::max);
        check_rounding(rounding).map(|()| Outcome { rounding, ..Outcome::default() })
    }

    fn check_finite(&self, orders: Orders) -> Result<()> {
        if orders.iter().all(|k| self.phi(k).norm().is_finite()) {
            Ok(())
        } else {
            Err(Error::Overflow { what: "φ_k(tA)" })
        }
    }

    fn attempt(
        &mut self,
        wanted: Orders,
        model: &Model,
        choice: Choice,
        settings: &Settings,
        slack: f64,
    ) -> Result<Outcome> {
        self.start(settings)?;
        let mut outcome = self.evaluate_base(wanted, model, choice, settings, slack)?;
        let (mut exp_norm, mut cancellation) = (model.scaled_norm(choice.scaling).exp(), 1.0f64);
        let mut work = 0.0;
        for done in 0..choice.scaling {
            let remaining = choice.scaling - done - 1;
            let orders = if remaining == 0 { wanted } else { model.carried };
            let [even, odd] = &mut self.levels;
            let (source, target) = if self.current == 0 { (&*even, odd) } else { (&*odd, even) };
            target.start(orders, self.scaled.x.size, &mut self.room)?;
            let (norms, before, norm_of_x) = (source.norms(), outcome, self.scaled.norm);
            // ‖φ₀‖ at most squares from one level to the next, and the logarithmic norm bounds it too.
            let measure_cancellation =
                exp_norm > HARMLESS_NORM && model.survey.right / power_of_two(remaining as i32 + 1) > 2.0;
            let mut level_work = 0.0;
            for k in orders.iter() {
                let formula = Formula::new(settings.doubling, k);
                let derives_left = formula.left < model.carried.lowest;
                let size = if k == 0 { norms[0] * norms[0] } else { norms[k] / formula.scale() };
                let allowance = if settings.trim {
                    model.allowance(remaining, slack) * size / (2 * choice.scaling) as f64
                } else {
                    0.0
                };
                let job = Job { formula, source, derives_left, allowance, measure_cancellation };
                let measured = self.doubler.double(job, &mut self.scaled, &mut self.room, &mut target.phis[k])?;
                let derived = derives_left.then_some(Derived { norm: measured.left_norm, norm_of_x });
                outcome.errors[k] = formula.error(&norms, &before.errors, derived) + formula.scale() * measured.dropped;
                outcome.truncation[k] = formula.error(&norms, &before.truncation, derived);
                cancellation = cancellation
                    .max(measured.abs_product / (target.phis[k].norm() / formula.scale()).max(norms[formula.right]));
                level_work += (2 * LANES.pow(3)) as f64 * measured.products as f64;
                if formula.left == 0 {
                    exp_norm = measured.left_norm * measured.left_norm;
                }
            }
            self.current = 1 - self.current;
            self.scaled.double();
            self.check_finite(orders)?;
            // Bands only widen, so no level to come costs less than this one.
            work += level_work;
            settings.limits.check_work(work + remaining as f64 * level_work)?;
            // Once φ₀ has decayed, doubling no longer amplifies rounding.
            if exp_norm > 0.25 {
                outcome.rounding +=
                    T::PRECISION + if model.carried.lowest == 0 { outcome.rounding } else { T::PRECISION * norm_of_x };
            }
            check_rounding(outcome.rounding * cancellation)?;
        }
        // What is left of a decayed φ₀ has the relative error of its exponent.
        let exponent = if wanted.lowest == 0 && self.phi(0).norm() > 0.0 { -self.size_of(0).ln() } else { 0.0 };
        outcome.rounding = (outcome.rounding * cancellation).max(T::PRECISION * exponent);
        Ok(outcome)
    }

    fn evaluate_base(
        &mut self,
        wanted: Orders,
        model: &Model,
        choice: Choice,
        settings: &Settings,
        slack: f64,
    ) -> Result<Outcome> {
        let orders = if choice.scaling == 0 { wanted } else { model.carried };
        let allowance = model.base_allowance(choice.scaling, if settings.trim { slack } else { f64::INFINITY });
        let (room, level, mut outcome) =
            (&mut self.room, &mut self.levels[0], Outcome { choice, ..Outcome::default() });
        let evaluated;
        if let Some(disc) = choice.disc {
            let (k, allowances) = (orders.lowest, [model.base_allowance(choice.scaling, slack), allowance]);
            (evaluated, outcome.choice.degree, outcome.truncation[k]) =
                self.scaled.evaluate_shifted(disc, k, allowances, room, level)?;
        } else {
            let coefficients = settings.coefficients(choice.degree);
            evaluated = self.scaled.evaluate(coefficients, orders, allowance, room, level)?;
            outcome.truncation = model.truncation(coefficients, choice.scaling);
        }
        self.check_finite(orders)?;
        for k in orders.iter() {
            outcome.errors[k] = outcome.truncation[k] + evaluated.dropped * INVERSE_FACTORIAL[k];
            let size = self.size_of(k).max(model.base_size(choice.scaling) * INVERSE_FACTORIAL[k]);
            // Subtracting the shift rounds the diagonal.
            let shift = choice.disc.map_or(0.0, |disc| -disc.shift);
            outcome.rounding = outcome.rounding.max(T::PRECISION * (1.0 + shift) + evaluated.rounding[k] / size);
        }
        check_rounding(outcome.rounding)?;
        Ok(outcome)
    }
}

pub(crate) fn check_rounding(estimate: f64) -> Result<()> {
    if estimate <= ROUNDING_LIMIT { Ok(()) } else { Err(Error::PrecisionLost { estimate, limit: ROUNDING_LIMIT }) }
}
