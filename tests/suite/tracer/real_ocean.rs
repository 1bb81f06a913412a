//! MITgcm's global ocean.

use super::{ADVECTIONS, conserving, data_path, observed_order};
use crate::cases::global::{self, AGE, DAY, DT};
use crate::cases::{Ocean, range};
use crate::support::{assert_at_most, largest, size};
use ndarray::Axis;
use phiband::tracer::{Advection, Coordinate, Corrector, Method, Settings};

fn load() -> Ocean {
    global::load(&data_path("mitgcm")).unwrap()
}

#[test]
#[ignore = "needs PHIBAND_DATA"]
fn continuity_gives_the_models_own_w() {
    let mut ocean = load();
    let mut stepper = ocean.stepper(&Settings::default()).unwrap();
    ocean.step(&mut stepper, DT).unwrap();
    let expected = global::read_field(&data_path("mitgcm"), "wVeltave.0004248060.data", 15).unwrap();
    assert_eq!(ocean.wet_values(0).len(), 52_737);
    assert_at_most!(largest((&stepper.vertical_velocity() - &expected).abs()), 5e-11);
}

#[test]
#[ignore = "needs PHIBAND_DATA"]
fn every_scheme_conserves_and_keeps_a_constant() {
    let methods = [Method::Taylor, Method::Squaring, Method::Krylov].map(|method| Settings::default().method(method));
    for (index, settings) in methods.into_iter().chain([Settings::default()]).cycle().take(12).enumerate() {
        let (advection, coordinate) =
            (ADVECTIONS[index % 3], [Coordinate::Fixed, Coordinate::ZStar, Coordinate::ZLevel][index / 4]);
        let settings = settings.advection(advection).limiter(index % 5 < 2).tolerance([1e-12, 1e-3][index / 2 % 2]);
        let mut ocean = Ocean { horizontal_advection: advection, coordinate, ..load() };
        ocean.tracers.index_axis_mut(Axis(1), 1).fill(35.0);
        let mut stepper = ocean.stepper(&settings).unwrap();
        for _ in 0..2 {
            conserving(&mut ocean, &mut stepper, |ocean, stepper| global::step(ocean, stepper, DT).unwrap());
        }
        assert_at_most!(size(&(ocean.wet_values(1) - 35.0)), 1e-12, "{settings:?}");
    }
}

#[test]
#[ignore = "needs PHIBAND_DATA"]
fn the_limiter_keeps_a_patchy_dye_and_the_age_non_negative() {
    for limiter in [true, false] {
        let mut ocean = load();
        ocean
            .tracers
            .index_axis_mut(Axis(1), 1)
            .indexed_iter_mut()
            .for_each(|((column, level), value)| *value = f64::from((column / 5 + level) % 7 == 0));
        let mut stepper =
            ocean.stepper(&Settings::default().advection(Advection::ThirdOrder).limiter(limiter)).unwrap();
        let lowest = (0..20).map(|_| {
            global::step(&mut ocean, &mut stepper, DT).unwrap();
            range(&ocean.wet_values(1))[0].min(range(&ocean.wet_values(AGE))[0])
        });
        assert_eq!(lowest.collect::<Vec<_>>().iter().all(|&low| low >= 0.0), limiter);
    }
}

#[test]
#[ignore = "needs PHIBAND_DATA"]
fn the_order_is_two_once_the_convecting_columns_have_mixed() {
    for corrector in [Corrector::HalfPhi1, Corrector::Phi2] {
        let settings = Settings::default().corrector(corrector).advection(Advection::ThirdOrder);
        let starts = [load(), load().advanced(&settings, DAY / 16.0, 16).unwrap()];
        let [raw, mixed] = starts.map(|start| {
            observed_order(
                |steps| start.clone().advanced(&settings, 2.0 * DAY / steps as f64, steps).unwrap().wet_values(0),
                4,
            )
        });
        println!("{corrector:?}: order {raw:.2} from the raw state, and {mixed:.2} after a day");
        assert_at_most!(0.8, raw);
        assert_at_most!(1.7, mixed);
    }
}
