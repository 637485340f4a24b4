//! Cascades of second-order sections.

use biquad::{Biquad, Coefficients, DirectForm2Transposed, Type};
use std::f64::consts::PI;

/// A causal filter at one sample rate. State is `f64`, which 0.5 Hz at 30 kHz needs.
#[derive(Clone, Debug)]
pub struct Cascade {
    rate: f64,
    sections: Vec<DirectForm2Transposed<f64>>,
}

impl Cascade {
    pub fn new(rate: f64) -> Self {
        Self { rate, sections: Vec::new() }
    }

    /// A section at or near the Nyquist frequency has nothing to act on, and is left out.
    pub fn section(mut self, kind: Type<f64>, hz: f64, q: f64) -> Self {
        let fraction = 2.0 * hz / self.rate;
        let coefficients = Coefficients::from_normalized_params(kind, fraction, q).ok().filter(|_| fraction < 0.98);
        self.sections.extend(coefficients.map(DirectForm2Transposed::new));
        self
    }

    fn butterworth(self, kind: Type<f64>, order: u32, hz: f64) -> Self {
        let q = |k: u32| 0.5 / (PI * f64::from(2 * k + 1) / f64::from(2 * order)).cos();
        (0..order / 2).fold(self, |filter, k| filter.section(kind, hz, q(k)))
    }

    /// A Butterworth low-pass of even order.
    pub fn low_pass(self, order: u32, hz: f64) -> Self {
        self.butterworth(Type::LowPass, order, hz)
    }

    /// A Butterworth high-pass of even order.
    pub fn high_pass(self, order: u32, hz: f64) -> Self {
        self.butterworth(Type::HighPass, order, hz)
    }

    pub fn notch(self, hz: f64) -> Self {
        self.section(Type::Notch, hz, 10.0)
    }

    #[inline]
    pub fn run(&mut self, x: f64) -> f64 {
        self.sections.iter_mut().fold(x, |x, section| section.run(x))
    }

    pub fn reset(&mut self) {
        self.sections.iter_mut().for_each(Biquad::reset_state);
    }
}
