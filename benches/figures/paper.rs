//! The paper's two tables on the rotating box, and the cost of a step on a realistic mix of columns.

use crate::cases::baselines::{Baseline, Scheme};
use crate::cases::basin::{Basin, DT};
use crate::cases::{Ocean, rotating_box};
use crate::programs::Outcome;
use crate::timing::{Contender, Timer, contender, pretty, print_table, race};
use phiband::tracer::{Advection, Method, Settings};

/// Steps of ETD that go on from where the last call ended.
pub fn etd(name: &str, mut ocean: Ocean, settings: &Settings, dt: f64, steps: usize) -> Outcome<Contender<'static>> {
    let mut stepper = ocean.stepper(settings)?;
    Ok(contender(name, move || (0..steps).for_each(|_| assert!(ocean.step(&mut stepper, dt).is_ok()))))
}

pub fn baseline(scheme: Scheme, ocean: Ocean, dt: f64, steps: usize) -> Contender<'static> {
    let mut baseline = Baseline::new(scheme, &ocean);
    contender(format!("{scheme:?}"), move || (0..steps).for_each(|_| assert!(baseline.step(&ocean, dt).is_ok())))
}

const ROWS: [&str; 5] =
    ["RK4 + implicit Euler", "ETD, automatic", "ETD, scaling and squaring", "ETD, Krylov", "ETD, frozen for 20 steps"];

/// The time that each of `ROWS` takes for the whole run of 6000 s, from runs of `steps` ETD steps.
fn box_times(tracers: usize, steps: usize) -> Outcome<Vec<f64>> {
    let (ocean, default) = (rotating_box::new(tracers)?, Settings::default);
    let mut contenders = vec![baseline(Scheme::Rk4Implicit, ocean.clone(), 0.25, 12 * steps)];
    for (name, settings) in ROWS[1..].iter().zip([
        default(),
        default().method(Method::Squaring),
        default().method(Method::Krylov),
        default().frozen_steps(20),
    ]) {
        contenders.push(etd(name, ocean.clone(), &settings, 3.0, steps)?);
    }
    Ok(race(if steps > 100 { 20.0 } else { 4.0 }, &mut contenders)
        .into_iter()
        .map(|time| time * 2000.0 / steps as f64)
        .collect())
}

pub fn run(timer: &mut Timer) -> Outcome {
    let times = box_times(1, 2000)?;
    let rows: Vec<_> = ROWS
        .iter()
        .zip(&times)
        .map(|(name, time)| format!("{name} | {} | {:.2}×", pretty(*time), times[0] / time))
        .collect();
    print_table("One tracer to 6000 s: 2000 steps of ETD, 24,000 of RK4", "scheme | time | speed-up", &rows);

    let times = [1, 2, 4, 6, 40, 70].into_iter().map(|tracers| box_times(tracers, 20)).collect::<Outcome<Vec<_>>>()?;
    let row = |(index, name): (usize, &&str)| {
        format!(
            "{name} | {} | {:.2}",
            times.iter().map(|times| pretty(times[index])).collect::<Vec<_>>().join(" | "),
            times[3][index] / times[0][index]
        )
    };
    print_table(
        "More tracers, scaled up from runs of 20 ETD steps",
        "scheme | 1 | 2 | 4 | 6 | 40 | 70 | 6 over 1",
        &ROWS.iter().enumerate().map(row).collect::<Vec<_>>(),
    );

    let mut rows = Vec::new();
    for advection in [Advection::Upwind, Advection::ThirdOrder] {
        let ocean = Basin { has_topography: false, advection, ..Basin::new([20, 20], 100, 40) }.whole()?;
        let mut contenders = [
            baseline(Scheme::AdaptiveImplicit, ocean.clone(), DT, 1),
            etd("ETD", ocean.clone(), &Settings::default(), DT, 1)?,
            etd("ETD with the limiter", ocean, &Settings::default().limiter(true), DT, 1)?,
        ];
        let times = timer.compare(&format!("mix, {advection:?}"), &mut contenders);
        rows.push(format!(
            "{advection:?} | {} | {} | {:.2} | {}",
            pretty(times[0]),
            pretty(times[1]),
            times[1] / times[0],
            pretty(times[2])
        ));
    }
    print_table(
        "One step of 400 columns × 100 layers × 40 tracers, one in ten convecting",
        "horizontal advection | adaptive-implicit | ETD | ratio | ETD with the limiter",
        &rows,
    );
    Ok(())
}
