//! The choice among the methods: forecast the cost of each, try the cheapest, and judge its report.
//!
//! A good forecast takes time itself. So each method enters a queue at the least that it could cost, and its forecast
//! is refined only when it is the cheapest. A method that is still the cheapest with its full forecast is prepared. A
//! mild matrix thus pays for no analysis, and a method that turns out unsound makes way for the next.

use super::attempt::Attempt;
use super::chebyshev::{self, Enclosure, Guessing};
use super::detuning;
use super::mass;
use super::methods::{MethodScratch, Methods};
use super::problem::Problem;
use super::rational;
use super::scaling::DiagonalScaling;
use super::settings::{Method, Report};
use super::single_pole::{self, Outlook};
use super::taylor::DiscSplit;
use super::via_matrix;
use crate::accuracy::rounding::{ROUNDING_LIMIT, check_rounding, is_doubtful, precision_lost};
use crate::error::{Error, Result};
use crate::scalar::Scalar;
use crate::support::costs;

/// The most cycles that may be spent on another method once there is a usable result. Tuned.
const OPTIONAL_COST: f64 = 1e7;
/// Above this estimate of its rounding, the rational method gives the others a chance. Tuned.
const LARGEST_UNQUESTIONED_ESTIMATE: f64 = 1e-3;
/// A rational method may pass its forecast by this factor before its rivals are asked again. Tuned.
const FORECAST_SLACK: f64 = 3.0;
/// The checks of the single-pole method seldom pass their forecast by more than this factor. Tuned.
const LARGEST_SURPRISE: f64 = 30.0;
/// A full forecast takes time and may find nothing, so a method gets one only if it could win by this factor. Tuned.
const EXAMINATION_RISK: f64 = 1.15;
/// Above this ‖tA‖, φ of a triangular matrix is formed if that is cheap, because forming keeps slow rates exact. Tuned.
const STIFF_TRIANGULAR_NORM: f64 = 1e3;
/// The most cycles at which forming φ of a stiff triangular matrix counts as cheap. Tuned.
const TRIANGULAR_COST: f64 = 1e6;
/// The cycles that may go into forming φ on a mere guess at the number of vectors. Tuned.
const SPECULATIVE_COST: f64 = 1e8;
/// Cycles beyond [`SPECULATIVE_COST`] must be repaid even if the guess is too high by this factor. Tuned.
const GUESS_OVERSTATEMENT: f64 = 25.0;

/// Prepares the cheapest method whose result is beyond doubt, or else the best usable one.
pub(super) fn prepare<T: Scalar>(
    problem: &Problem<'_, T>,
    forced: Option<Method>,
    methods: &mut Methods<T>,
    scratch: &mut MethodScratch<T>,
) -> Result<Report> {
    methods.is_detuned = false;
    if problem.band.size == 0 {
        return Ok(Report { method: forced.unwrap_or(Method::Taylor), ..Report::default() });
    }
    scratch.scalings.clear();
    if forced.is_none()
        && problem.mass.is_none()
        && let Some(split) = DiscSplit::if_mild(problem)
    {
        return methods.taylor.prepare(problem, split, &mut scratch.taylor);
    }
    let detuning_cost = if forced.is_none() { detuning::threshold(problem) } else { f64::INFINITY };
    choose(problem, forced, detuning_cost, methods, scratch)
}

/// Works through the queue. Before it spends more than `detuning_cost` cycles, it looks whether the matrix can be detuned.
fn choose<T: Scalar>(
    problem: &Problem<'_, T>,
    forced: Option<Method>,
    mut detuning_cost: f64,
    methods: &mut Methods<T>,
    scratch: &mut MethodScratch<T>,
) -> Result<Report> {
    let mut queue = forced.map_or_else(|| MethodQueue::at_least_costs(problem), MethodQueue::only);
    let mut usable: Option<Report> = None;
    let mut failure = None;
    while let Some((slot, candidate)) = queue.take_cheapest() {
        if usable.is_some() && candidate.cost > OPTIONAL_COST {
            break;
        }
        if candidate.cost > detuning_cost && usable.is_none() {
            detuning_cost = f64::INFINITY;
            match prepare_detuned(problem, methods, scratch) {
                Ok(Some(report)) => return Ok(report),
                Ok(None) => {}
                // Detuning rounds more than some methods do. The queue starts afresh, since its scalings are gone.
                Err(Error::PrecisionLost { .. }) => {
                    scratch.scalings.clear();
                    return choose(problem, forced, detuning_cost, methods, scratch);
                }
                Err(error) => return Err(error),
            }
        }
        let progress = match candidate.stage {
            ForecastStage::BeforeScaling(method) => {
                let mut cost = candidate.cost + scratch.scalings.symmetrising_cost(problem);
                if method == Method::SinglePole {
                    cost = cost.max(single_pole::least_checked_cost(problem, &mut scratch.scalings));
                }
                Ok(Turn::Requeued(Candidate { cost, stage: ForecastStage::LowerBound(method) }))
            }
            ForecastStage::LowerBound(method) => forecast(problem, method, scratch),
            ForecastStage::BeforeRightEnd(scaling, guessing) => scratch
                .scalings
                .with_true_right_end(problem, scaling, &mut scratch.elimination)
                .and_then(|_| forecast_chebyshev(problem, guessing, scratch)),
            ForecastStage::BeforeHalfPlanes(scaling) => {
                rational::proved_height(problem, &scaling, &scratch.scalings, &mut scratch.rational)
                    .and_then(|height| forecast_rational(problem, Some(height), scratch))
            }
            ForecastStage::Full(recipe) => {
                let prices = Prices { own: candidate.cost, rival: queue.least_cost() };
                attempt(problem, recipe, prices, methods, scratch).and_then(|attempt| match (attempt, recipe) {
                    (Attempt::Ready(report), _) => Ok(Turn::Prepared(report)),
                    (Attempt::Unsound, Recipe::Chebyshev(enclosure, Guessing::Allowed)) if enclosure.is_guess() => {
                        forecast_chebyshev(problem, Guessing::Forbidden, scratch)
                    }
                    (Attempt::Unsound, _) => Ok(Turn::Dropped),
                    (Attempt::OverBudget { cost }, _) => Ok(Turn::Requeued(Candidate { cost, ..candidate })),
                })
            }
        };
        match progress {
            Ok(Turn::Requeued(candidate)) => queue.slots[slot] = Some(candidate),
            Ok(Turn::Dropped) => {}
            Ok(Turn::Prepared(report)) => match judge(problem, &report) {
                Trust::BeyondDoubt => return Ok(report),
                Trust::Usable { estimate } => {
                    usable = usable.filter(|earlier| earlier.rounding_estimate <= estimate).or(Some(report));
                }
                // A method that a limit stopped might have done better, so the error of that limit is kept.
                Trust::Lost { estimate } => {
                    failure.get_or_insert(precision_lost::<T>(estimate));
                }
            },
            Err(error @ (Error::MemoryLimit { .. } | Error::WorkLimit { .. })) => failure = Some(error),
            // Forming φ has failed even with extra digits. Only a method that measures its own rounding may still succeed.
            Err(error @ Error::PrecisionLost { .. }) => {
                let may_try = usable.is_none() && queue.slots[SINGLE_POLE_SLOT].is_some();
                return if may_try { last_resort(problem, methods, scratch) } else { usable }.ok_or(error);
            }
            Err(error) => return Err(error),
        }
    }
    usable.ok_or_else(|| failure.unwrap_or_else(|| unsuitable(forced)))
}

/// The single-pole method, if it gives a usable result at about its forecast cost.
fn last_resort<T: Scalar>(
    problem: &Problem<'_, T>,
    methods: &mut Methods<T>,
    scratch: &mut MethodScratch<T>,
) -> Option<Report> {
    let Ok(Turn::Requeued(Candidate { cost, stage: ForecastStage::Full(recipe) })) =
        forecast(problem, Method::SinglePole, scratch)
    else {
        return None;
    };
    match attempt(problem, recipe, Prices { own: cost, rival: LARGEST_SURPRISE * cost }, methods, scratch) {
        Ok(Attempt::Ready(report)) if !matches!(judge(problem, &report), Trust::Lost { .. }) => Some(report),
        _ => None,
    }
}

/// Prepares exp of the detuned matrix, if there is a frequency to remove.
fn prepare_detuned<T: Scalar>(
    problem: &Problem<'_, T>,
    methods: &mut Methods<T>,
    scratch: &mut MethodScratch<T>,
) -> Result<Option<Report>> {
    let mut detuning = methods.detuning.take().unwrap_or_default();
    let mut own = scratch.detuning.take().unwrap_or_default();
    let mut report = None;
    if detuning.prepare(problem, &mut scratch.scalings, &mut own, &mut scratch.elimination)? {
        if let Some(given) = problem.given {
            detuning.start(problem.orders.lowest, given, given.len() / problem.orders.count(), &mut own)?;
        }
        scratch.scalings.clear();
        let of_exp = choose(&detuning.problem(problem, &own)?, None, f64::INFINITY, methods, scratch)?;
        let whole = detuning.report(problem, of_exp);
        check_rounding::<T>(whole.rounding_estimate)?;
        report = Some(whole);
        methods.is_detuned = true;
    }
    methods.detuning = Some(detuning);
    scratch.detuning = Some(own);
    Ok(report)
}

/// A method in the queue, with its forecast cost in cycles.
#[derive(Clone, Copy, Debug)]
struct Candidate {
    cost: f64,
    stage: ForecastStage,
}

/// How far the forecast of a candidate has come.
#[derive(Clone, Copy, Debug)]
enum ForecastStage {
    /// The cost is a lower bound that leaves out the search for a diagonal scaling.
    BeforeScaling(Method),
    /// The cost is a lower bound.
    LowerBound(Method),
    /// The cost is that of Chebyshev's series, if the right end under this scaling is as far in as it may be.
    BeforeRightEnd(DiagonalScaling, Guessing),
    /// The cost is that from which on the rational method's forecast is worth some tests of half-planes.
    BeforeHalfPlanes(DiagonalScaling),
    /// The cost is the likely one, and the method can be tried.
    Full(Recipe),
}

/// A method, with what its forecast found out about the matrix.
#[derive(Clone, Copy, Debug)]
enum Recipe {
    Taylor(DiscSplit),
    Chebyshev(Enclosure, Guessing),
    Rational(DiagonalScaling),
    SinglePole(Outlook),
    Squaring,
}

/// What became of the cheapest candidate in its turn.
enum Turn {
    Requeued(Candidate),
    Dropped,
    Prepared(Report),
}

const SINGLE_POLE_SLOT: usize = 4;

/// At most one candidate for each method. Among equal costs, the earliest slot wins.
struct MethodQueue {
    slots: [Option<Candidate>; 5],
}

impl MethodQueue {
    fn only(method: Method) -> Self {
        Self {
            slots: [Some(Candidate { cost: 0.0, stage: ForecastStage::LowerBound(method) }), None, None, None, None],
        }
    }

    fn at_least_costs<T: Scalar>(problem: &Problem<'_, T>) -> Self {
        let bounded = |cost, method| Some(Candidate { cost, stage: ForecastStage::LowerBound(method) });
        let unscaled = |cost: f64, method| Candidate {
            cost: EXAMINATION_RISK * cost,
            stage: ForecastStage::BeforeScaling(method),
        };
        let solving = || {
            let rational = rational::least_cost(problem).map(|cost| unscaled(cost, Method::Rational));
            [rational, single_pole::least_cost(problem).map(|cost| unscaled(cost, Method::SinglePole))]
        };
        if problem.mass.is_some() {
            let [rational, single_pole] = solving();
            return Self { slots: [None, None, None, rational, single_pole] };
        }
        // A diagonal matrix is formed entry by entry, which is exact at any norm.
        let prefers_forming = problem.band.width() == 1 || is_stiff_triangular(problem);
        let squaring = bounded(if prefers_forming { 0.0 } else { via_matrix::least_cost(problem) }, Method::Squaring);
        let taylor = bounded(0.0, Method::Taylor);
        if !problem.checks_growth {
            // Chebyshev's series and the rational methods are not sound without a check on the growth.
            return Self { slots: [squaring, taylor, None, None, None] };
        }
        let chebyshev = Some(unscaled(chebyshev::least_cost(problem), Method::Chebyshev));
        let [rational, single_pole] = solving();
        Self { slots: [squaring, taylor, chebyshev, rational, single_pole] }
    }

    /// Removes the candidate whose turn it is, and returns it with its slot. That is usually the cheapest.
    fn take_cheapest(&mut self) -> Option<(usize, Candidate)> {
        let candidates = || self.slots.iter().enumerate().filter_map(|(slot, entry)| Some((slot, entry.as_ref()?)));
        let (mut slot, cheapest) =
            candidates().reduce(|cheapest, next| if next.1.cost < cheapest.1.cost { next } else { cheapest })?;
        if matches!(cheapest.stage, ForecastStage::Full(Recipe::SinglePole(_))) {
            // The cost of its checks shows only on the way, so its budget needs the true prices of its rivals.
            let is_vague = |rival: &Candidate| match rival.stage {
                ForecastStage::BeforeScaling(_) | ForecastStage::LowerBound(_) => {
                    rival.cost < LARGEST_SURPRISE * cheapest.cost
                }
                ForecastStage::BeforeHalfPlanes(_) => rival.cost < FORECAST_SLACK * cheapest.cost,
                ForecastStage::BeforeRightEnd(..) | ForecastStage::Full(_) => false,
            };
            slot = candidates().find(|(_, rival)| is_vague(rival)).map_or(slot, |(slot, _)| slot);
        }
        Some((slot, self.slots[slot].take()?))
    }

    /// Infinite for an empty queue.
    fn least_cost(&self) -> f64 {
        self.slots.iter().flatten().map(|candidate| candidate.cost).fold(f64::INFINITY, f64::min)
    }
}

fn is_stiff_triangular<T: Scalar>(problem: &Problem<'_, T>) -> bool {
    problem.band.is_triangular() && problem.gershgorin.norm > STIFF_TRIANGULAR_NORM
}

/// Requeues `method` at its likely cost, or drops it if it cannot serve.
fn forecast<T: Scalar>(problem: &Problem<'_, T>, method: Method, scratch: &mut MethodScratch<T>) -> Result<Turn> {
    let requeued = |cost, recipe| Turn::Requeued(Candidate { cost, stage: ForecastStage::Full(recipe) });
    Ok(match method {
        Method::Taylor => {
            let split = DiscSplit::new(problem, &mut scratch.scalings);
            requeued(split.cost(problem).check(problem)?.total(problem), Recipe::Taylor(split))
        }
        Method::Chebyshev => forecast_chebyshev(problem, Guessing::Allowed, scratch)?,
        Method::SinglePole if single_pole::least_cost(problem).is_none() => Turn::Dropped,
        Method::SinglePole => {
            let (outlook, cost) =
                single_pole::forecast(problem, &mut scratch.scalings, scratch.single_pole.get_or_insert_default())?;
            requeued(cost, Recipe::SinglePole(outlook))
        }
        Method::Rational if rational::least_cost(problem).is_none() => Turn::Dropped,
        Method::Rational => forecast_rational(problem, None, scratch)?,
        Method::Squaring => requeued(squaring_cost(problem), Recipe::Squaring),
    })
}

fn forecast_rational<T: Scalar>(
    problem: &Problem<'_, T>,
    height: Option<f64>,
    scratch: &mut MethodScratch<T>,
) -> Result<Turn> {
    Ok(match rational::forecast(problem, &mut scratch.scalings, height)? {
        Some(rational::Forecast { scaling, cost, refined_from }) if refined_from < cost => {
            Turn::Requeued(Candidate { cost: refined_from, stage: ForecastStage::BeforeHalfPlanes(scaling) })
        }
        Some(rational::Forecast { scaling, cost, .. }) => {
            Turn::Requeued(Candidate { cost, stage: ForecastStage::Full(Recipe::Rational(scaling)) })
        }
        None => Turn::Dropped,
    })
}

fn forecast_chebyshev<T: Scalar>(
    problem: &Problem<'_, T>,
    guessing: Guessing,
    scratch: &mut MethodScratch<T>,
) -> Result<Turn> {
    Ok(Turn::Requeued(match chebyshev::forecast(problem, guessing, &mut scratch.scalings)? {
        chebyshev::Forecast { best: (enclosure, cost), hope: None } => Candidate {
            cost: cost.check(problem)?.total(problem),
            stage: ForecastStage::Full(Recipe::Chebyshev(enclosure, guessing)),
        },
        chebyshev::Forecast { hope: Some((scaling, cost)), .. } => {
            problem.limits.check_work(costs::OPERATIONS_PER_CYCLE * cost / problem.vectors.max(2.0))?;
            Candidate { cost, stage: ForecastStage::BeforeRightEnd(scaling, guessing) }
        }
    }))
}

/// The cost at which forming φ competes. It is zero where forming is preferred for its accuracy.
fn squaring_cost<T: Scalar>(problem: &Problem<'_, T>) -> f64 {
    if problem.band.width() == 1 {
        return 0.0;
    }
    let cost = via_matrix::cost(problem);
    let at_risk = if problem.are_vectors_guessed { (cost.prepare - SPECULATIVE_COST).max(0.0) } else { 0.0 };
    let cost = cost.total(problem) + GUESS_OVERSTATEMENT * at_risk;
    if is_stiff_triangular(problem) && cost <= TRIANGULAR_COST { 0.0 } else { cost }
}

/// The forecasts, in cycles, that set the budget of an attempt.
#[derive(Clone, Copy, Debug)]
struct Prices {
    own: f64,
    /// That of the cheapest other method.
    rival: f64,
}

/// Tries to prepare one method.
fn attempt<T: Scalar>(
    problem: &Problem<'_, T>,
    recipe: Recipe,
    prices: Prices,
    methods: &mut Methods<T>,
    scratch: &mut MethodScratch<T>,
) -> Result<Attempt> {
    match recipe {
        Recipe::Taylor(split) => methods.taylor.prepare(problem, split, &mut scratch.taylor).map(Attempt::Ready),
        Recipe::Chebyshev(enclosure, _) => {
            let chebyshev = methods.chebyshev.get_or_insert_default();
            chebyshev.prepare(problem, enclosure, &mut scratch.chebyshev, &mut scratch.probes)
        }
        Recipe::Rational(scaling) => {
            let preparation = rational::Preparation {
                problem,
                resolvents: methods.rational.get_or_insert_default(),
                scratch: &mut scratch.rational,
                budget: prices.rival.max(FORECAST_SLACK * prices.own),
                expected_cost: prices.own,
                rival_cost: prices.rival,
            };
            preparation.run(scaling, &mut scratch.scalings, &mut scratch.probes)
        }
        Recipe::SinglePole(outlook) => {
            // The caller turns to the band of M⁻¹K if no method here serves, so that is a rival too.
            let of_quotient = mass::quotient_cost(problem);
            if prices.own > of_quotient {
                return Ok(Attempt::Unsound);
            }
            let budget = prices.rival.min(of_quotient).max(EXAMINATION_RISK * prices.own);
            let preparation = single_pole::Preparation {
                problem,
                method: methods.single_pole.get_or_insert_default(),
                scratch: scratch.single_pole.get_or_insert_default(),
                elimination: &mut scratch.elimination,
                probes: &mut scratch.probes,
            };
            preparation.run(outlook, budget, &mut scratch.scalings)
        }
        Recipe::Squaring => methods.via_matrix.prepare(problem, prices.rival, scratch.engine.get_or_insert_default()),
    }
}

/// How far a prepared method can be relied on. The `estimate` is of its relative error.
enum Trust {
    BeyondDoubt,
    /// It serves unless another method does better at a small cost.
    Usable {
        estimate: f64,
    },
    /// Rounding would leave hardly a digit.
    Lost {
        estimate: f64,
    },
}

fn judge<T: Scalar>(problem: &Problem<'_, T>, report: &Report) -> Trust {
    let excess = if report.error > problem.tolerance { report.error } else { 0.0 };
    let estimate = report.rounding_estimate.max(excess);
    // The rational method's estimate goes by the norm, whereas the single-pole method measures how much of it matters.
    let may_overstate =
        report.method == Method::Rational && estimate > LARGEST_UNQUESTIONED_ESTIMATE.max(problem.tolerance);
    if !may_overstate && !is_doubtful::<T>(estimate, problem.band.size, problem.gershgorin.norm, problem.tolerance) {
        Trust::BeyondDoubt
    } else if estimate <= ROUNDING_LIMIT || report.method == Method::Squaring {
        Trust::Usable { estimate }
    } else {
        Trust::Lost { estimate }
    }
}

fn unsuitable(forced: Option<Method>) -> Error {
    match forced {
        Some(Method::Chebyshev) => Error::UnsuitableMethod {
            method: "Chebyshev",
            reason: "tA is so far from normal that its results do not agree with each other",
        },
        Some(Method::SinglePole) => Error::UnsuitableMethod {
            method: "single-pole",
            reason: "tA is too large, or it has a mode that grows too fast",
        },
        _ => Error::UnsuitableMethod {
            method: "rational",
            reason: "tA is too large, too oscillatory or too far from normal, or the tolerance is below the method's own rounding",
        },
    }
}
