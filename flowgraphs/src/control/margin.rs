//! The weights that keep the harmonic loops stable beside resonances, by Nyquist's criterion.

use crate::gains::Gains;
use crate::loop_check::FrequencyResponse;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The loop's gain may be this large where its phase is 180°.
const MOST_GAIN: f64 = 0.7;
/// The same above the last harmonic. There the path is mostly the exciter's, which does not move with the level.
const MOST_FAR_GAIN: f64 = 0.9;
/// A light resonance peaks between two lines, so the loop is looked at so many times per line.
const LOOKS: usize = 3;
/// The factor by which a weight is lowered at a time, and how often that is done at most.
const LOWER: f64 = 0.7;
const MOST_LOWERINGS: usize = 60;
/// Below this share of the fundamental, no harmonic's controller has any gain to speak of.
const LOWEST: f64 = 0.5;
/// Below this multiple of it, none is near.
const BELOW_HARMONICS: f64 = 1.5;
/// A sweep keeps a weight over this share of the frequency, which is looked at in so many steps.
const KEPT_OVER: (f64, i32) = (0.01, 10);

/// The estimator, the controllers and the plant, at one fundamental.
pub(super) struct OpenLoop<'a> {
    /// Without its latency.
    pub plant: &'a FrequencyResponse,
    pub latency_s: f64,
    pub gains: &'a Gains,
    pub hz: f64,
    /// The highest harmonic that has a proportional gain.
    pub top_proportional: usize,
}

impl OpenLoop<'_> {
    /// Lowers the weights, each given with its harmonic, as far as stability needs.
    pub fn make_stable(&self, weights: &mut [(usize, Complex64)]) {
        let order = weights.iter().map(|own| own.0).max().unwrap_or(1);
        let curve = self.curve(weights, order as i32);
        let mut shares = vec![1.0; weights.len()];
        for _ in 0..MOST_LOWERINGS {
            let Some(culprit) = self.culprit(&curve, &shares, order) else {
                break;
            };
            shares[culprit] *= LOWER;
        }
        weights
            .iter_mut()
            .zip(shares)
            .for_each(|((_, weight), share)| *weight *= share);
    }

    /// Whether harmonic `h`'s integrator has the wrong sign, and so diverges at any gain. The path
    /// is turned by 180° between a light mode's antiresonance and its resonance.
    pub fn is_reversed(&self, h: usize, weight: Complex64) -> bool {
        let (span, steps) = KEPT_OVER;
        let share = |step: i32| 1.0 + span * (f64::from(step) / f64::from(steps) - 0.5);
        let paths = (0..=steps).map(|step| self.plant.sharp_at(h as f64 * self.hz * share(step)));
        (weight * paths.sum::<Complex64>()).re < 0.0
    }

    /// Frequencies, and each harmonic's part in the loop's gain there. Together the estimator's
    /// coefficients are a time-invariant filter, which leaves 1/(1 + Σ ωLP/(s − jhΩ)) as its error.
    fn curve(&self, weights: &[(usize, Complex64)], order: i32) -> Vec<(f64, Vec<Complex64>)> {
        let Gains {
            cutoff_rad_per_s,
            kp,
            ki,
            ..
        } = *self.gains;
        let parts = |hz: f64| {
            let offset = |h: i32| Complex64::new(0.0, TAU * (hz - f64::from(h) * self.hz));
            let error = (1.0
                + (-order..=order)
                    .map(|h| cutoff_rad_per_s / offset(h))
                    .sum::<Complex64>())
            .inv();
            let controller = |h: i32, weight: Complex64| {
                let kp = kp * f64::from(h.unsigned_abs() as usize <= self.top_proportional);
                weight * (kp + ki / offset(h)) * cutoff_rad_per_s / offset(h)
                    * (-offset(h) * self.latency_s).exp()
            };
            let around = error * self.plant.sharp_at(hz);
            let part = |&(h, weight): &(usize, Complex64)| {
                let [rising, mirrored] = [(h as i32, weight), (-(h as i32), weight.conj())]
                    .map(|(h, weight)| around * controller(h, weight));
                match self.has_any_phase(hz) {
                    true => (-rising.norm() - mirrored.norm()).into(),
                    false => rising + mirrored,
                }
            };
            (hz, weights.iter().map(part).collect())
        };
        let top_hz = self.top_hz(weights, f64::from(order) * self.hz);
        let lines = self.plant.between(LOWEST * self.hz, top_hz).windows(2);
        let looks = |pair: &[(f64, Complex64)]| {
            let (from_hz, step_hz) = (pair[0].0, (pair[1].0 - pair[0].0) / LOOKS as f64);
            (0..LOOKS).map(move |look| from_hz + look as f64 * step_hz)
        };
        lines.flat_map(looks).map(parts).collect()
    }

    /// Whether the gain at `hz` must be safe at any phase. Below the harmonics, only a sharp resonance
    /// such as the stinger's gives the loop much gain. Behind a latency of a period or more, each
    /// harmonic's part in it turns with the least change of the fundamental.
    fn has_any_phase(&self, hz: f64) -> bool {
        hz < BELOW_HARMONICS * self.hz && self.latency_s * self.hz > 1.0
    }

    /// The highest frequency at which the loop may have too much gain. Above the last harmonic, at
    /// `last_hz`, a proportional gain falls only as 1/f, and a shaker below its suspension rises as f².
    fn top_hz(&self, weights: &[(usize, Complex64)], last_hz: f64) -> f64 {
        let proportional = weights.iter().filter(|own| own.0 <= self.top_proportional);
        let kp = self.gains.kp * proportional.map(|own| own.1.norm()).sum::<f64>();
        // Each controller has a skirt from +hΩ and one from −hΩ.
        let skirts = |hz: f64| 2.0 * kp * self.gains.cutoff_rad_per_s / (TAU * (hz - last_hz));
        let near_hz = last_hz + self.hz;
        let far = self.plant.lines().iter().rev();
        far.take_while(|line| line.0 > near_hz)
            .find(|line| skirts(line.0) * line.1.norm() > MOST_FAR_GAIN)
            .map_or(near_hz, |line| line.0)
    }

    /// The weight that adds most to the worst crossing of the negative axis, if that is too far out.
    fn culprit(
        &self,
        curve: &[(f64, Vec<Complex64>)],
        shares: &[f64],
        order: usize,
    ) -> Option<usize> {
        let gains: Vec<Complex64> = curve
            .iter()
            .map(|(_, parts)| {
                parts
                    .iter()
                    .zip(shares)
                    .map(|(part, share)| part * share)
                    .sum()
            })
            .collect();
        // At a harmonic itself the curve passes through infinity, which is no crossing.
        let gap = |index: usize| (curve[index].0 / self.hz).floor().min(order as f64);
        let crossings = (1..curve.len())
            .filter(|&i| gains[i - 1].im * gains[i].im <= 0.0 && gap(i - 1) == gap(i));
        let most = |index: usize| match curve[index].0 / self.hz < (order + 1) as f64 {
            true => MOST_GAIN,
            false => MOST_FAR_GAIN,
        };
        let outer = crossings
            .map(|i| crossing(&gains, i))
            .filter(|&(i, gain)| gain < -most(i));
        let worst = outer.min_by(|a, b| a.1.total_cmp(&b.1))?.0;
        let part = |index: usize| curve[worst].1[index].re * shares[index];
        (0..shares.len()).min_by(|&a, &b| part(a).total_cmp(&part(b)))
    }
}

/// Of the two looks that end at `index`, the one nearer the real axis, and the gain on that axis. The
/// other may lie right beside a harmonic, where an integrator's gain has no bound.
fn crossing(gains: &[Complex64], index: usize) -> (usize, f64) {
    let (from, to) = (gains[index - 1], gains[index]);
    let share = from.im.abs() / (from.im - to.im).abs().max(f64::MIN_POSITIVE);
    // Sizes are interpolated, since the latency turns the gain and a chord would cut that arc.
    let size = from.norm() + share * (to.norm() - from.norm());
    let side = (from + share * (to - from)).re;
    (index - usize::from(share < 0.5), size.copysign(side))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::holding;

    /// The weights of harmonics 2 to 4 of 100 Hz that are left of 1, on a plant with a gain of `plant(hz)`.
    fn shares(kp: f64, plant: impl Fn(f64) -> Complex64) -> Vec<f64> {
        let plant =
            FrequencyResponse::new((10..600).map(f64::from).map(|hz| (hz, plant(hz))).collect())
                .unwrap();
        let mut gains = holding(10.0, 1.0).gains;
        (gains.cutoff_rad_per_s, gains.kp, gains.ki) = (10.0, kp, 0.0);
        let mut weights = [2, 3, 4].map(|h| (h, Complex64::ONE));
        OpenLoop {
            plant: &plant,
            latency_s: 0.05,
            gains: &gains,
            hz: 100.0,
            top_proportional: 4,
        }
        .make_stable(&mut weights);
        weights.iter().map(|own| own.1.re).collect()
    }

    #[test]
    fn a_loop_is_lowered_to_its_gain_margin_and_no_further() {
        // A lag of 0.1 s behind a delay of 0.05 s oscillates at a gain of 3.81.
        assert_eq!(shares(2.0, |_| Complex64::ONE), [1.0; 3]);
        for share in shares(20.0, |_| Complex64::ONE) {
            assert!((0.4..0.75).contains(&(20.0 * share / 3.81)), "{share}");
        }
    }

    #[test]
    fn a_weight_does_not_depend_on_how_near_its_harmonic_lies_to_a_line() {
        // The path turns through the negative axis within a line of harmonic 2, at a safe gain.
        let plant = |hz: f64| Complex64::cis(-1.2 - 1.5 * (hz - 200.0).clamp(0.0, 1.0));
        let lines = (10..600).map(f64::from).map(|hz| (hz, plant(hz)));
        let plant = FrequencyResponse::new(lines.collect()).unwrap();
        let mut gains = holding(10.0, 1.0).gains;
        (gains.cutoff_rad_per_s, gains.kp, gains.ki) = (10.0, 0.0, 0.3);
        for offset_hz in [1e-1, 1e-3, 1e-6] {
            let mut weights = [(2, Complex64::ONE)];
            let open_loop = OpenLoop {
                plant: &plant,
                latency_s: 0.001,
                gains: &gains,
                hz: (200.0 - offset_hz) / 2.0,
                top_proportional: 2,
            };
            open_loop.make_stable(&mut weights);
            assert_eq!(weights[0].1.re, 1.0, "{offset_hz}");
        }
    }

    #[test]
    fn a_plant_that_rises_far_above_the_harmonics_lowers_them() {
        // At 570 Hz the skirt of harmonic 4 alone is 10/(2π·170), which this plant lifts to 3.7.
        let shares = shares(1.0, |hz| {
            Complex64::from(if hz > 550.0 { 400.0 } else { 1.0 })
        });
        assert!(3.7 * shares[2] < 1.0, "{shares:?}");
    }

    #[test]
    fn only_the_harmonic_beside_a_resonance_is_lowered() {
        let shares = shares(1.0, |hz| {
            1.0 + 0.2 / Complex64::new(1.0 - (hz / 307.0).powi(2), 0.01)
        });
        assert!(
            shares[1] < 0.5 && shares[0] == 1.0 && shares[2] == 1.0,
            "{shares:?}"
        );
    }
}
