//! Single rigs of the families, each of which stands for a kind of fault.

mod close_modes;
mod damping;
mod harmonics;
mod learning;
mod loop_check;
mod moves;
mod settling;
mod sweeps;

use crate::survey::{assert_sound, survey};
use puresine_flowgraphs::Spec;

#[track_caller]
fn assert_rigs_sound(seeds: &[u64], draw: impl Fn(u64) -> Spec + Sync) {
    for &seed in seeds {
        assert_sound(&[survey("Rig", seed..seed + 1, &draw)], 1.0);
    }
}
