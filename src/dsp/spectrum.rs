//! Power spectra of 64 Hz signal.

use super::RATE_HZ;
use realfft::{RealFftPlanner, RealToComplex, num_complex::Complex};
use std::f64::consts::{FRAC_PI_2, PI};
use std::sync::Arc;

pub struct Periodogram {
    fft: Arc<dyn RealToComplex<f64>>,
    window: Vec<f64>,
    scale: f64,
    frame: Vec<f64>,
    bins: Vec<Complex<f64>>,
    scratch: Vec<Complex<f64>>,
}

impl Periodogram {
    pub fn hann(length: usize) -> Self {
        Self::new((0..length).map(|n| (PI * n as f64 / length as f64).sin().powi(2)).collect())
    }

    /// A window that rises slowly and falls over its last `fall` samples, so that new signal shows early.
    pub fn skewed(length: usize, fall: usize) -> Self {
        let quarter = |count: usize| (0..count).map(move |n| (FRAC_PI_2 * (n as f64 + 0.5) / count as f64).sin());
        Self::new(quarter(length - fall).chain(quarter(fall).rev().map(|w| w * w)).collect())
    }

    fn new(window: Vec<f64>) -> Self {
        let fft = RealFftPlanner::new().plan_fft_forward(window.len());
        let scale = 2.0 / (RATE_HZ * window.iter().map(|w| w * w).sum::<f64>());
        let (frame, bins, scratch) = (fft.make_input_vec(), fft.make_output_vec(), fft.make_scratch_vec());
        Self { fft, window, scale, frame, bins, scratch }
    }

    /// One-sided power per hertz, from 0 to 32 Hz.
    pub fn density(&mut self, samples: impl Iterator<Item = f32>) -> &[f64] {
        self.frame.fill(0.0);
        self.frame.iter_mut().zip(samples.zip(&self.window)).for_each(|(slot, (x, w))| *slot = f64::from(x) * w);
        self.fft
            .process_with_scratch(&mut self.frame, &mut self.bins, &mut self.scratch)
            .expect("the buffers came from this plan");
        self.frame.iter_mut().zip(&self.bins).for_each(|(slot, bin)| *slot = bin.norm_sqr() * self.scale);
        &self.frame[..self.bins.len()]
    }
}
