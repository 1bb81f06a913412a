//! From a request to φ matrices that can be trusted, which are left as strips.
//!
//! The recursion runs in the matrix's own precision first. If its error bound misses the tolerance, it runs again with more
//! care. If its rounding is in doubt, it runs in extended precision.

use super::balance::Balance;
use super::early_refusal::is_lost_to_rounding;
use super::guards::{Guards, sharpened_rounding};
use super::{extended, triangular};
use crate::accuracy::rounding::{ROUNDING_LIMIT, blame_setting, check_rounding, is_doubtful, precision_lost};
use crate::banded::{Segment, Strips};
use crate::error::{Error, Result};
use crate::kernels::COMPLEX_MAGNITUDE_EXCESS;
use crate::number::orders::PerOrder;
use crate::number::{Arithmetic, max_or_nan};
use crate::scalar::{Scalar, phi_wide};
use crate::simd::LANES;
use crate::squaring::base::BasePolynomial;
use crate::squaring::error_bound::ErrorBounds;
use crate::squaring::level::Budget;
use crate::squaring::parameters::{Chooser, Parameters, TriangularAccuracy, commuting_truncation};
use crate::squaring::request::{Computed, OPTIONAL_WORK, Request, SHARE_BEFORE_TRIMMING, Scale};
use crate::squaring::results::Method;
use crate::squaring::skaflestad_wright::Recursion;
use crate::support::limits::Limits;
use crate::support::threads;

/// The most runs in working precision. The last one trims nothing and takes the highest degree. Tuned.
const MOST_RUNS: usize = 4;
/// After a run whose bound missed the tolerance, the next one aims this many times lower than would just do. Tuned.
const RETRY_MARGIN: f64 = 8.0;
/// With the degree and M fixed, the bound may pass the tolerance by this many times the truncation that they cause. Tuned.
const FIXED_TRUNCATION_FACTOR: f64 = 2.0;
/// Errors in φ₁ that stay below this over ‖tA‖ cannot make the doublings blow up. Tuned.
const LARGEST_STABLE_ERROR: f64 = 1e-2;
/// A running bound on the rounding within this factor of ε·‖tA‖ is not worth sharpening. Tuned.
const HARMLESS_AMPLIFICATION: f64 = 16.0;
/// Up to this relative error, the norm of the computed exp stands for that of the true one within a factor of 2. Derived from
/// the triangle inequality, with a margin.
const LARGEST_TRUSTED_ERROR: f64 = 0.25;
/// The forecast of a width is trusted with memory up to so many blocks in a strip. Tuned.
const MOST_FORESEEN_BLOCKS: usize = 16;
/// The rounding of φ_k of a number, in units of ε. Tuned.
const SCALAR_ROUNDING: f64 = 4.0;
/// To the left of this, exp is zero in `f64`, so an error in its argument does not matter. Derived: e^(−745) is the least `f64`.
const UNDERFLOWING_ARGUMENT: f64 = -750.0;

const EXTENDED_REMEDY: &str = "rounding calls for double-double arithmetic, which is far slower; shorten the time, \
                               use double precision if the matrix has single, or raise the limit in `squaring::Settings`";

#[derive(Clone, Debug, Default)]
pub(crate) struct Engine<T: Scalar> {
    balance: Balance<T>,
    recursion: Recursion<T>,
}

impl<T: Scalar> Engine<T> {
    /// φ_k from the last run.
    pub fn phi(&self, k: usize) -> &Strips<T> {
        &self.recursion.levels.current().phis[k]
    }

    /// A lower bound on ‖φ_k‖∞ that is safe to divide by.
    pub fn least_norm(&self, k: usize) -> f64 {
        (self.phi(k).norm() / if T::IS_COMPLEX { COMPLEX_MAGNITUDE_EXCESS } else { 1.0 }).max(T::TINY)
    }

    /// An error in φ_k over its scale. An error that overflowed on the way counts as infinite.
    pub fn relative(&self, k: usize, error: f64, scale: Scale) -> f64 {
        if error.is_nan() { f64::INFINITY } else { error / scale.of(k, self.least_norm(k)) }
    }

    fn largest_relative(&self, request: &Request<'_, T>, errors: &PerOrder<f64>) -> f64 {
        request.orders.iter().map(|k| self.relative(k, errors[k], request.scale)).fold(0.0, f64::max)
    }

    /// The threads that the last run used.
    pub fn threads(&self) -> usize {
        self.recursion.budget.threads
    }

    /// Counts a copy of the results against the memory limit of the last run.
    pub fn claim(&mut self, bytes: usize) -> Result<()> {
        self.recursion.budget.claim(bytes)
    }

    pub fn run(&mut self, request: &Request<'_, T>) -> Result<Computed> {
        let Request { orders, t, band, settings, .. } = *request;
        if band.width() == 1 && (settings.is_automatic() || band.size == 0) {
            return self.run_diagonal(request);
        }
        let gershgorin = self.balance.apply(band, t, request.gershgorin)?;
        let mut chooser = Chooser::new(band, t, gershgorin, orders, settings.tolerance_for::<T>());
        if triangular::is_worthwhile(request, gershgorin.norm) {
            chooser = chooser.for_triangular(if settings.trim {
                TriangularAccuracy::InNorm
            } else {
                TriangularAccuracy::InEachEntry
            });
        } else if is_lost_to_rounding(request, gershgorin.norm) {
            return Err(precision_lost::<T>(T::PRECISION * gershgorin.norm));
        }
        let result = self.run_in_working_precision(request, &chooser);
        if settings.is_automatic() {
            return self.settle_doubts(request, &chooser, result);
        }
        let checked = result.and_then(|computed| check_rounding::<T>(computed.rounding).map(|()| computed));
        checked.map_err(|error| blame_setting(error, "leave the degree and the scaling level to be chosen"))
    }

    /// Accepts the `result` in working precision, or replaces it by one in extended precision.
    fn settle_doubts(
        &mut self,
        request: &Request<'_, T>,
        chooser: &Chooser,
        result: Result<Computed>,
    ) -> Result<Computed> {
        let rounding = match result {
            Ok(computed) if self.largest_relative(request, &computed.errors) <= chooser.tolerance => {
                if !is_doubtful::<T>(computed.rounding, request.band.size, request.gershgorin.norm, chooser.tolerance) {
                    return Ok(computed);
                }
                computed.rounding
            }
            Ok(_) => f64::INFINITY,
            Err(Error::PrecisionLost { estimate, .. }) => estimate,
            Err(error) => return Err(error),
        };
        let usable = result.ok().filter(|_| rounding <= ROUNDING_LIMIT);
        let limits = request.settings.limits;
        let could_answer = extended::could_answer(request, chooser.norm());
        let work = limits.work.min(match usable {
            Some(_) => request.optional_work,
            None if could_answer => request.rescue_work,
            // The refusal will be final, so a short attempt is made however cheap the caller's other methods looked.
            None => request.rescue_work.max(OPTIONAL_WORK),
        });
        match self.run_in_extended_precision(request, chooser, Limits { work, ..limits }) {
            Err(limit @ (Error::WorkLimit { .. } | Error::MemoryLimit { .. })) => usable.ok_or_else(|| {
                if could_answer { limit.with_limit_remedy(EXTENDED_REMEDY) } else { precision_lost::<T>(rounding) }
            }),
            result => result,
        }
    }

    /// Leaves the results of the last run in place if it stops at a limit.
    fn run_in_extended_precision(
        &mut self,
        request: &Request<'_, T>,
        chooser: &Chooser,
        limits: Limits,
    ) -> Result<Computed> {
        let Recursion { levels, budget, .. } = &mut self.recursion;
        limits.check_work(extended::OPERATIONS_PER_PRODUCT * budget.doubling_work)?;
        let computed =
            extended::run(request, &self.balance, chooser.norm(), limits, levels.current_and_next().1, budget)?;
        levels.advance();
        levels.current().check_finite(request.orders)?;
        if self.largest_relative(request, &computed.errors) > chooser.tolerance.max(T::PRECISION) {
            return Err(precision_lost::<T>(f64::INFINITY));
        }
        Ok(computed)
    }

    /// Repeats the recursion with a more careful guess at the growth of its errors, until the bound meets the tolerance.
    fn run_in_working_precision(&mut self, request: &Request<'_, T>, chooser: &Chooser) -> Result<Computed> {
        let settings = request.settings;
        let is_all_fixed = settings.degree.is_some() && settings.scaling.is_some();
        let unavoidable = if is_all_fixed { FIXED_TRUNCATION_FACTOR } else { 0.0 };
        let mut error_growth = chooser.first_error_growth(settings);
        let threads = chooser.threads::<T>();
        for runs in 1.. {
            let parameters = chooser.parameters(settings, error_growth)?;
            self.reset(settings.limits, threads)?;
            if threads > 1 {
                self.make_room(request, &parameters, chooser.blocks_of_base(parameters.scaling))?;
            }
            // An error in φ₁ reaches a derived φ₀ multiplied by ‖X‖. At a loose tolerance, that can make a wave grow without bound.
            let stable_growth = chooser.tolerance * chooser.norm() / LARGEST_STABLE_ERROR;
            let degree = match self.run_recursion(request, &parameters) {
                Err(Error::Overflow { .. } | Error::PrecisionLost { .. })
                    if error_growth < stable_growth && chooser.tolerance > T::PRECISION && !is_all_fixed =>
                {
                    error_growth = stable_growth;
                    continue;
                }
                result => result?,
            };
            let is_last_resort = error_growth == f64::INFINITY;
            let mut bounds = self.recursion.ledger.bounds;
            let is_plain_taylor =
                settings.is_taylor() && matches!(parameters.base.polynomial, BasePolynomial::Given { .. });
            let is_untrimmed = is_last_resort || !settings.trim || bounds.total == bounds.truncation;
            if is_untrimmed && is_plain_taylor && !parameters.resets_diagonal {
                self.tighten_untrimmed(request, &parameters, degree, &mut bounds);
            }
            self.undo_balancing(request, &mut bounds)?;
            let rounding = self.relative_rounding(request, &parameters, chooser.norm());
            let excess = |k: usize| {
                let size = request.scale.of(k, self.least_norm(k));
                bounds.total[k]
                    / (SHARE_BEFORE_TRIMMING * chooser.tolerance * size + unavoidable * bounds.truncation[k])
            };
            let excess = request.orders.iter().map(excess).fold(0.0, max_or_nan);
            if excess <= 1.0 || is_last_resort || rounding > ROUNDING_LIMIT {
                return Ok(Computed {
                    method: Method::Squaring,
                    degree,
                    scaling: parameters.scaling,
                    errors: bounds.total,
                    rounding,
                });
            }
            error_growth = if runs + 1 >= MOST_RUNS || excess.is_nan() {
                f64::INFINITY
            } else {
                error_growth * RETRY_MARGIN * excess
            };
        }
        unreachable!("the last run allows for infinite growth")
    }

    fn reset(&mut self, limits: Limits, threads: usize) -> Result<()> {
        self.recursion.budget = Budget::new(limits, threads);
        self.recursion.levels.clear()
    }

    /// Reserves the base level before the threads start, so that the memory of a narrow result belongs to the calling thread.
    fn make_room(&mut self, request: &Request<'_, T>, parameters: &Parameters<'_>, blocks: usize) -> Result<()> {
        let Recursion { levels, budget, .. } = &mut self.recursion;
        let orders = parameters.orders_at(parameters.scaling);
        let bytes = Segment::<T>::bytes_of(orders.count() * request.band.size.div_ceil(LANES) * blocks);
        if blocks > MOST_FORESEEN_BLOCKS || bytes > request.settings.limits.memory {
            return Ok(());
        }
        levels.current_mut().start(orders, request.band.size, budget)?;
        orders.iter().try_for_each(|k| levels.current_mut().phis[k].make_room(blocks))
    }

    /// One run on the balanced matrix. Returns the degree of its base polynomial.
    fn run_recursion(&mut self, request: &Request<'_, T>, parameters: &Parameters<'_>) -> Result<usize> {
        let (band, t) = self.balance.balanced(request.band, request.t);
        // No base polynomial takes less than one pass over the band.
        request.settings.limits.check_work(band.diagonals.len() as f64)?;
        threads::enter(self.threads(), || {
            self.recursion.run(band, t, parameters, &mut Guards::new(request, band, t, parameters))
        })
    }

    /// With nothing trimmed and no diagonal reset, the whole error commutes with A. That gives a bound which no hump can inflate.
    fn tighten_untrimmed(
        &self,
        request: &Request<'_, T>,
        parameters: &Parameters<'_>,
        degree: usize,
        bounds: &mut ErrorBounds,
    ) {
        let Some(halfway_norm) = self.recursion.ledger.rounding.last_exp_norm() else { return };
        let exp_norm = if request.orders.lowest == 0 { self.phi(0).norm() } else { halfway_norm * halfway_norm };
        let relative_error = |k| commuting_truncation(k, degree, parameters.scaling, parameters.scaled_norm);
        if relative_error(0) <= LARGEST_TRUSTED_ERROR {
            for k in request.orders.iter() {
                bounds.truncation[k] = bounds.truncation[k].min(2.0 * exp_norm * relative_error(k));
                bounds.total[k] = bounds.truncation[k];
            }
        }
    }

    fn undo_balancing(&mut self, request: &Request<'_, T>, bounds: &mut ErrorBounds) -> Result<()> {
        if !self.balance.is_applied() {
            return Ok(());
        }
        let level = self.recursion.levels.current_mut();
        request.orders.iter().for_each(|k| self.balance.undo(&mut level.phis[k]));
        bounds.total = self.balance.unbalanced(bounds.total);
        bounds.truncation = self.balance.unbalanced(bounds.truncation);
        // Undoing may have magnified an entry that is all rounding, which extended precision can mend.
        let is_automatic = request.settings.is_automatic();
        level
            .check_finite(request.orders)
            .map_err(|overflow| if is_automatic { precision_lost::<T>(f64::INFINITY) } else { overflow })
    }

    /// The estimated rounding of the last run. `norm` is that of the balanced matrix.
    fn relative_rounding(&self, request: &Request<'_, T>, parameters: &Parameters<'_>, norm: f64) -> f64 {
        let ledger = &self.recursion.ledger;
        let relative = |errors: PerOrder<f64>| self.largest_relative(request, &self.balance.unbalanced(errors));
        let mut rounding = relative(ledger.rounding.running_bound());
        if rounding > HARMLESS_AMPLIFICATION * T::PRECISION * (1.0 + norm) || rounding > ROUNDING_LIMIT {
            let (band, t) = self.balance.balanced(request.band, request.t);
            rounding = relative(sharpened_rounding(ledger, band, t, 0));
        }
        if parameters.resets_diagonal && triangular::is_free_of_cancellation(request.band, request.t) {
            let scale = request.scale.of(request.orders.lowest, self.least_norm(request.orders.lowest));
            rounding = rounding.min(triangular::rounding::<T>(request.band.size, parameters.scaling, scale));
        }
        rounding.max(T::PRECISION)
    }

    /// A diagonal matrix needs no recursion, only φ_k of each entry.
    fn run_diagonal(&mut self, request: &Request<'_, T>) -> Result<Computed> {
        let Request { orders, t, band, .. } = *request;
        self.reset(request.settings.limits, 1)?;
        let Recursion { levels, budget, .. } = &mut self.recursion;
        let level = levels.current_mut();
        level.start(orders, band.size, budget)?;
        let mut account = budget.account();
        for k in orders.iter() {
            for (index, entries) in band.diagonals.chunks(LANES).enumerate() {
                account.push(level.phis[k].segment_of(index), index..index + 1, |blocks| {
                    blocks[0] = [[T::zero(); LANES]; LANES];
                    for (i, entry) in entries.iter().enumerate() {
                        blocks[0][i][i] = T::narrow(phi_wide(k, entry.widen() * t));
                    }
                })?;
            }
        }
        account.settle()?;
        level.check_finite(orders)?;
        // The product t·a is rounded, unless t is 1.
        let argument_error = request.entry_error + if t == 1.0 { 0.0 } else { f64::EPSILON };
        let arguments = band.diagonals.iter().map(|entry| entry.widen() * t);
        let sensitive = arguments.filter(|z| argument_error > 0.0 && z.re > UNDERFLOWING_ARGUMENT);
        let rounding =
            SCALAR_ROUNDING * T::PRECISION + argument_error * sensitive.map(|z| z.l1_norm()).fold(0.0, f64::max);
        check_rounding::<f64>(rounding).map(|()| Computed { method: Method::Diagonal, rounding, ..Computed::default() })
    }
}
