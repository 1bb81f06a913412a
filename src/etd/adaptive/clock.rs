//! The time, to more digits than an `f64` has.
//!
//! The rounding of many steps must not add up. And far from the origin, as at a Unix time, a stiff transient may need steps
//! that are shorter than the distance between two floating-point times.

/// The time `t` + `rest`, where `t` is the nearest `f64`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Instant {
    pub t: f64,
    pub rest: f64,
}

impl From<f64> for Instant {
    fn from(t: f64) -> Self {
        Self { t, rest: 0.0 }
    }
}

impl Instant {
    pub fn until(self, t: f64) -> f64 {
        (t - self.t) - self.rest
    }

    pub fn after(self, h: f64) -> Self {
        let step = h + self.rest;
        let t = self.t + step;
        // This is Knuth's exact error of a sum.
        let taken = t - self.t;
        Self { t, rest: (self.t - (t - taken)) + (step - taken) }
    }

    /// At least the distance between the floating-point times here, and less than twice that.
    pub fn tick(self) -> f64 {
        (f64::EPSILON * self.t.abs()).max(f64::MIN_POSITIVE)
    }

    /// The floating-point time on the other side of this instant from `t`.
    pub fn other_neighbour(self) -> f64 {
        if self.rest > 0.0 { self.t.next_up() } else { self.t.next_down() }
    }
}
