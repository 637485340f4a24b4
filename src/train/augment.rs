//! The augmentations of Grieger et al. 2021 (their equations 1 to 5) and of SlumberNet.

use super::recipe::Augment;
use crate::random::Random;

/// One draw, shared by all channels of an example.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Draw {
    /// Amplitude and sign together.
    pub gain: f32,
    /// The stretch of signal that is fitted into the window.
    pub warped_length: usize,
    pub shift: isize,
    pub roll: usize,
}

impl Augment {
    /// Samples needed on either side of a window of `length`.
    pub fn margin(&self, length: usize) -> usize {
        (length as f64 * (self.window_warp / 2.0 + self.time_shift * (1.0 + self.window_warp))).ceil() as usize
    }

    pub fn draw(&self, length: usize, random: &mut Random) -> Draw {
        let sign = if random.chance(self.sign_flip) { -1.0 } else { 1.0 };
        let mut u = || random.uniform(-1.0, 1.0);
        Draw {
            gain: (sign * (1.0 + self.amplitude * u())) as f32,
            warped_length: ((length as f64 * (1.0 + self.window_warp * u())) as usize).max(2),
            shift: (length as f64 * self.time_shift * u()).floor() as isize,
            roll: if self.roll { random.below(length) } else { 0 },
        }
    }

    /// SlumberNet draws a gain for every sample.
    pub fn roughen(&self, lane: usize, window: &mut [f32], random: &mut Random) {
        if let Some(&spread) = self.sample_gain.get(lane) {
            window.iter_mut().for_each(|x| *x *= random.uniform(1.0 - spread, 1.0 + spread) as f32);
        }
    }
}

impl Draw {
    /// Fills `window` from the middle of `source`.
    pub fn apply(&self, source: &[f32], window: &mut [f32]) {
        let step = (self.warped_length - 1) as f64 / (window.len() - 1) as f64;
        let first = (source.len() as f64 - self.warped_length as f64) / 2.0;
        for (n, x) in window.iter_mut().enumerate() {
            let place = (first + (n as isize + self.shift) as f64 * step).clamp(0.0, (source.len() - 1) as f64);
            let (before, after) = (source[place as usize], source[(place as usize + 1).min(source.len() - 1)]);
            *x = self.gain * (before + (place - (place as usize) as f64) as f32 * (after - before));
        }
        window.rotate_right(self.roll);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NONE: Draw = Draw { gain: 1.0, warped_length: 5, shift: 0, roll: 0 };

    fn on_ramp(draw: Draw) -> [f32; 5] {
        let mut window = [0.0; 5];
        draw.apply(&(0..11).map(|n| n as f32).collect::<Vec<_>>(), &mut window);
        window
    }

    #[test]
    fn each_augmentation_follows_its_formula() {
        assert_eq!(on_ramp(NONE), [3.0, 4.0, 5.0, 6.0, 7.0]);
        assert_eq!(on_ramp(Draw { gain: -0.5, ..NONE }), [-1.5, -2.0, -2.5, -3.0, -3.5]);
        assert_eq!(on_ramp(Draw { warped_length: 7, ..NONE }), [2.0, 3.5, 5.0, 6.5, 8.0]);
        assert_eq!(on_ramp(Draw { warped_length: 3, ..NONE }), [4.0, 4.5, 5.0, 5.5, 6.0]);
        assert_eq!(on_ramp(Draw { shift: -2, ..NONE }), [1.0, 2.0, 3.0, 4.0, 5.0]);
        assert_eq!(on_ramp(Draw { roll: 2, ..NONE }), [6.0, 7.0, 3.0, 4.0, 5.0]);
    }

    #[test]
    fn draws_span_the_papers_ranges() {
        let augment = Augment {
            amplitude: 0.5,
            sign_flip: 0.5,
            window_warp: 0.05,
            time_shift: 0.06,
            sample_gain: vec![0.3],
            roll: false,
        };
        let mut random = Random::new(1, 0);
        let draws: Vec<_> = (0..20_000).map(|_| augment.draw(1920, &mut random)).collect();
        let ends = |values: Vec<f32>| {
            (
                values.iter().copied().fold(f32::MAX, f32::min).round(),
                values.into_iter().fold(f32::MIN, f32::max).round(),
            )
        };
        assert_eq!(ends(draws.iter().map(|d| 100.0 * d.gain.abs()).collect()), (50.0, 150.0));
        assert_eq!(ends(draws.iter().map(|d| d.warped_length as f32).collect()), (1824.0, 2015.0));
        assert_eq!(ends(draws.iter().map(|d| d.shift as f32).collect()), (-116.0, 115.0));
        assert!((9700..10_300).contains(&draws.iter().filter(|d| d.gain < 0.0).count()));
        let mut window = vec![100.0; 5000];
        augment.roughen(0, &mut window, &mut random);
        assert_eq!(ends(window), (70.0, 130.0));
    }
}
