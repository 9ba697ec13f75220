//! What the harmonics' controllers can be told.

use num_complex::Complex64;

/// Changes to a [`HarmonicPi`](super::HarmonicPi).
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum HarmonicCommand {
    /// Sets the gains of one harmonic, or with `None` of all.
    Gains {
        /// Which harmonic.
        harmonic: Option<usize>,
        /// Proportional gain, in V/unit.
        kp: f64,
        /// Integral gain, in V/(unit·s).
        ki: f64,
    },
    /// Multiplies one harmonic's gains, or with `None` all, by a complex factor.
    Weight {
        /// Which harmonic.
        harmonic: Option<usize>,
        /// The factor. Its angle should undo the plant's at that harmonic.
        weight: Complex64,
    },
    /// Asks for a harmonic instead of cancelling it.
    Target {
        /// Which harmonic, h.
        harmonic: usize,
        /// With a measured fundamental `A·cos θ`, the target is `A·|ratio|·cos(h·θ + arg ratio)`.
        ratio: Complex64,
    },
    /// Moves one harmonic's integrator to a value. While held, that is its drive.
    Drive {
        /// Which harmonic.
        harmonic: usize,
        /// Its complex peak amplitude.
        volts: Complex64,
    },
    /// Chooses the harmonics to control. The others fade to zero.
    Harmonics(Vec<usize>),
    /// Switches control on, or off with a fade to zero.
    Enable(bool),
    /// Freezes the output where it is, or releases it.
    Hold(bool),
}
