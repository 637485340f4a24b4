//! Power spectra of 64 Hz signal, for people to look at.

use super::RATE_HZ;
use realfft::{RealFftPlanner, RealToComplex};
use std::sync::Arc;

pub struct Periodogram {
    fft: Arc<dyn RealToComplex<f32>>,
    window: Vec<f32>,
}

impl Periodogram {
    pub fn new(length: usize) -> Self {
        let hann = |n| (std::f32::consts::PI * n as f32 / length as f32).sin().powi(2);
        Self { fft: RealFftPlanner::new().plan_fft_forward(length), window: (0..length).map(hann).collect() }
    }

    /// One-sided power per hertz, from 0 to 32 Hz.
    pub fn density(&self, samples: impl Iterator<Item = f32>) -> Vec<f32> {
        let mut input = self.fft.make_input_vec();
        input.iter_mut().zip(samples.zip(&self.window)).for_each(|(slot, (x, w))| *slot = x * w);
        let mut output = self.fft.make_output_vec();
        self.fft.process(&mut input, &mut output).expect("the buffers came from this plan");
        let scale = 2.0 / (RATE_HZ as f32 * self.window.iter().map(|w| w * w).sum::<f32>());
        output.iter().map(|bin| bin.norm_sqr() * scale).collect()
    }
}
