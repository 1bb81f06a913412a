//! Small systems from the Bari test set (Mazzia and Magherini, 2008), and from Hairer and Wanner (1996), section IV.10.

use super::Problem;
use ndarray::{Array1, array};
use std::f64::consts::PI;

/// Schäfer's model of a plant's response to strong light.
pub fn hires() -> Problem {
    let slope = Box::new(|_, y: &[f64], f: &mut [f64]| {
        let binding = 280.0 * y[5] * y[7];
        f[0] = -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007;
        f[1] = 1.71 * y[0] - 8.75 * y[1];
        f[2] = -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4];
        f[3] = 8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3];
        f[4] = -1.745 * y[4] + 0.43 * (y[5] + y[6]);
        f[5] = -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6];
        f[6] = binding - 1.81 * y[6];
        f[7] = -f[6];
    });
    let start = array![1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0057];
    Problem { name: "hires", slope, reach: 2, start, end: 321.8122, scale: 1e-4 }
}

/// Robertson's three reactions, whose rates span nine decades.
pub fn robertson() -> Problem {
    let slope = Box::new(|_, y: &[f64], f: &mut [f64]| {
        f[0] = -0.04 * y[0] + 1e4 * y[1] * y[2];
        f[2] = 3e7 * y[1] * y[1];
        f[1] = -f[0] - f[2];
    });
    Problem { name: "robertson", slope, reach: 2, start: array![1.0, 0.0, 0.0], end: 1e11, scale: 1e-6 }
}

pub fn van_der_pol() -> Problem {
    let slope = Box::new(|_, y: &[f64], f: &mut [f64]| {
        f[0] = y[1];
        f[1] = ((1.0 - y[0] * y[0]) * y[1] - y[0]) * 1e6;
    });
    Problem { name: "vanderpol", slope, reach: 1, start: array![2.0, 0.0], end: 2.0, scale: 1.0 }
}

/// Datta's pyrolysis. The sum y[1] − y[2] − y[3] stays zero, while its terms fall by twelve decades.
pub fn e5() -> Problem {
    let slope = Box::new(|_, y: &[f64], f: &mut [f64]| {
        let splitting = 7.89e-10 * y[0];
        let addition = 1.1e7 * y[0] * y[2];
        f[0] = -splitting - addition;
        f[1] = splitting - 1.13e9 * y[1] * y[2];
        f[3] = addition - 1.13e3 * y[3];
        f[2] = f[1] - f[3];
    });
    Problem { name: "e5", slope, reach: 3, start: array![1.76e-3, 0.0, 0.0, 0.0], end: 1e13, scale: 1.7e-21 }
}

/// The rate constant, the reactants and the products of each reaction of [`pollution`]. Species count from 1, as published.
#[rustfmt::skip]
const REACTIONS: [(f64, &[usize], &[usize]); 25] = [
    (0.35,    &[1],     &[2, 3]),
    (26.6,    &[2, 4],  &[1]),
    (12300.0, &[5, 2],  &[1, 6]),
    (8.6e-4,  &[7],     &[5, 5, 8]),
    (8.2e-4,  &[7],     &[8]),
    (15000.0, &[7, 6],  &[5, 8]),
    (1.3e-4,  &[9],     &[5, 8, 10]),
    (24000.0, &[9, 6],  &[11]),
    (16500.0, &[11, 2], &[1, 10, 12]),
    (9000.0,  &[11, 1], &[13]),
    (0.022,   &[13],    &[1, 11]),
    (12000.0, &[10, 2], &[1, 14]),
    (1.88,    &[14],    &[5, 7]),
    (16300.0, &[1, 6],  &[15]),
    (4.8e6,   &[3],     &[4]),
    (3.5e-4,  &[4],     &[16]),
    (0.0175,  &[4],     &[3]),
    (1e8,     &[16],    &[6, 6]),
    (4.44e11, &[16],    &[3]),
    (1240.0,  &[17, 6], &[5, 18]),
    (2.1,     &[19],    &[2]),
    (5.78,    &[19],    &[1, 3]),
    (0.0474,  &[1, 4],  &[19]),
    (1780.0,  &[19, 1], &[20]),
    (3.12,    &[20],    &[1, 19]),
];

/// Verwer's chemistry of polluted air, with 20 species.
pub fn pollution() -> Problem {
    let mut start = Array1::zeros(20);
    for (species, value) in [(2, 0.2), (4, 0.04), (7, 0.1), (8, 0.3), (9, 0.01), (17, 0.007)] {
        start[species - 1] = value;
    }
    let slope = Box::new(|_, y: &[f64], f: &mut [f64]| {
        f.fill(0.0);
        for (constant, reactants, products) in REACTIONS {
            let rate = reactants.iter().fold(constant, |rate, species| rate * y[species - 1]);
            reactants.iter().for_each(|species| f[species - 1] -= rate);
            products.iter().for_each(|species| f[species - 1] += rate);
        }
    });
    Problem { name: "pollution", slope, reach: 19, start, end: 60.0, scale: 1e-4 }
}

/// Horneber's ring modulator: seven voltages and eight currents, in a circuit with four diodes.
pub fn ring() -> Problem {
    let slope = Box::new(|t: f64, y: &[f64], f: &mut [f64]| {
        let signal = 0.5 * (2e3 * PI * t).sin();
        let carrier = 2.0 * (2e4 * PI * t).sin();
        let diode_voltages = [
            y[2] - y[4] - y[6] - carrier,
            -y[3] + y[5] - y[6] - carrier,
            y[3] + y[4] + y[6] + carrier,
            -y[2] - y[5] + y[6] + carrier,
        ];
        let diodes = diode_voltages.map(|voltage| 40.67286402e-9 * ((17.7493332 * voltage).exp() - 1.0));
        f[0] = (y[7] - 0.5 * y[9] + 0.5 * y[10] + y[13] - y[0] / 25e3) / 1.6e-8;
        f[1] = (y[8] - 0.5 * y[11] + 0.5 * y[12] + y[14] - y[1] / 25e3) / 1.6e-8;
        f[2] = (y[9] - diodes[0] + diodes[3]) / 2e-12;
        f[3] = (-y[10] + diodes[1] - diodes[2]) / 2e-12;
        f[4] = (y[11] + diodes[0] - diodes[2]) / 2e-12;
        f[5] = (-y[12] - diodes[1] + diodes[3]) / 2e-12;
        f[6] = (-y[6] / 50.0 + diodes[0] + diodes[1] - diodes[2] - diodes[3]) / 1e-8;
        f[7] = -y[0] / 4.45;
        f[8] = -y[1] / 4.45;
        for (coil, sign) in [1.0, -1.0, 1.0, -1.0].into_iter().enumerate() {
            f[9 + coil] = (sign * (0.5 * y[coil / 2] - y[2 + coil]) - 17.3 * y[9 + coil]) / 5e-4;
        }
        f[13] = (-y[0] + signal - 86.3 * y[13]) / 2e-3;
        f[14] = (-y[1] - 636.3 * y[14]) / 2e-3;
    });
    Problem { name: "ring", slope, reach: 14, start: Array1::zeros(15), end: 1e-3, scale: 1.0 }
}
