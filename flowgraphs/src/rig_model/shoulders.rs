//! A mode that drifts or slips during the loop check has a peak that one pole cannot fit. The fit
//! then adds faint poles inside it, which a test would take for modes of their own.

use num_complex::Complex64;
use puresine_blocks::dsp::RigMode;

/// A pole is faint below this share of another's peak, and lies inside that within so many half-power bandwidths.
const FAINT: f64 = 0.05;
const INSIDE: f64 = 1.0;

/// A mode, and the standard deviation of its K.
pub(super) type Found = (RigMode, f64);

/// Where the fit leaves only noise, a broad mode under a sharp one may be real. Its constant must then be faint too.
fn is_shoulder(mode: &RigMode, host: &RigMode, is_noise_left: bool) -> bool {
    let heights = host.stiffness.im / mode.stiffness.im;
    let most = FAINT
        / if is_noise_left {
            heights.max(1.0)
        } else {
            heights
        };
    let is_faint = |(own, hosts): (&Complex64, &Complex64)| own.norm() <= most * hosts.norm();
    (mode.frequency_hz() / host.frequency_hz()).ln().abs() < 2.0 * INSIDE * host.damping_ratio()
        && mode.constants.iter().zip(&host.constants).all(is_faint)
}

/// Takes each shoulder into its host, so that the one mode is like both off their peak.
pub(super) fn merged(mut modes: Vec<Found>, is_noise_left: bool) -> Vec<Found> {
    for index in (0..modes.len()).rev() {
        let mode = modes[index].0.clone();
        let is_host =
            |host: &&mut Found| host.0 != mode && is_shoulder(&mode, &host.0, is_noise_left);
        let Some((host, _)) = modes.iter_mut().find(is_host) else {
            continue;
        };
        for (sum, constant) in host.constants.iter_mut().zip(&mode.constants) {
            *sum += constant;
        }
        // Only a real share keeps the mode damped.
        let share = (mode.constants[0] / host.constants[0]).re.clamp(0.0, 1.0);
        host.stiffness += share * (mode.stiffness - host.stiffness);
        modes.remove(index);
    }
    modes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mode(hz: f64, damping_ratio: f64, constant: f64) -> Found {
        (RigMode::new(hz, damping_ratio, vec![constant.into()]), 0.0)
    }

    #[test]
    fn the_merged_mode_has_the_flanks_of_both_poles() {
        let both = vec![mode(50.0, 0.001, 1.0), mode(49.95, 0.01, 0.2)];
        let [(one, _)] = &merged(both.clone(), false)[..] else {
            panic!("the shoulder has stayed");
        };
        for hz in [45.0, 56.0] {
            let sum: Complex64 = both.iter().map(|mode| mode.0.transfer(0, hz)).sum();
            assert!((one.transfer(0, hz) / sum - 1.0).norm() < 2e-3);
        }
    }

    #[test]
    fn a_twin_a_faint_neighbour_and_a_broad_mode_that_fits_exactly_stay() {
        for (other, is_noise_left) in [
            (mode(49.95, 0.001, 0.2), false),
            (mode(49.5, 0.001, 0.01), false),
            (mode(49.95, 0.01, 0.2), true),
        ] {
            let both = vec![mode(50.0, 0.001, 1.0), other];
            assert_eq!(merged(both, is_noise_left).len(), 2);
        }
    }
}
