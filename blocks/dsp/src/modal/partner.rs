//! A nonlinear element acts at one place, and so on a close mode as well as on the lead:
//!
//! ```text
//! m·x₁′ + Δ₁·x₁ +       ΔK·z = β₁·F        z = x₁ + s·d·x₂
//! m·x₂′ + Δ₂·x₂ + (s/d)·ΔK·z = β₂·F
//! ```
//!
//! z is the element's stretch, and ΔK is what the lead's K has gained at |z| since the loop check.
//! The filter learns in these terms. The law steers the pair [decoupled](super::decoupling).

use super::estimate::Estimate;
use super::rig::DRIVE;
use crate::magnitude;
use num_complex::Complex64;

/// d stays within this factor of one. Beyond it, the fit's error is most of the smaller constant.
const WIDEST_RATIO: f64 = 10.0;
/// A partner that moves the element by less than this share of the lead's motion is all but free of it.
const LEAST_SHARE: f64 = 0.4;

/// The close mode that shares the lead's nonlinear element.
#[derive(Debug, Clone, Copy)]
pub(super) struct Partner {
    pub mode: usize,
    /// d and s: its shape over the lead's, at the drive point and at the element.
    pub at_drive: f64,
    pub at_element: f64,
}

/// The element at one instant.
#[derive(Debug, Clone, Copy)]
pub(super) struct Element {
    partner: Partner,
    /// z, the partner's part of that, and ΔK.
    pub stretch: Complex64,
    beside: Complex64,
    spring: Complex64,
}

impl Element {
    /// What it adds to a mode's load. The lead has its own part in its K.
    pub fn load(&self, estimate: &Estimate, mode: usize) -> Complex64 {
        let partner = self.partner;
        let stretch = match mode {
            _ if mode == estimate.lead => self.beside,
            _ if mode == partner.mode => self.stretch * partner.at_element / partner.at_drive,
            _ => return Complex64::ZERO,
        };
        -self.spring * stretch / estimate.modes[mode].coupling
    }
}

impl Partner {
    /// The lead's close mode, if that is followed. Nothing is known yet of its share in the element.
    pub fn find(estimate: &Estimate) -> Option<Self> {
        let (rig, own) = (&estimate.rig, &estimate.rig.modes[estimate.lead]);
        let mode = (rig.partner_of(own)).filter(|mode| estimate.near.contains(mode))?;
        let squared = magnitude(rig.modes[mode].constants[DRIVE] / own.constants[DRIVE]);
        squared.is_finite().then(|| Self {
            mode,
            at_drive: squared.sqrt().clamp(1.0 / WIDEST_RATIO, WIDEST_RATIO),
            at_element: 0.0,
        })
    }

    /// Whether the element hardly acts on it, so that the lead can pass it.
    pub fn is_free(&self) -> bool {
        self.at_element.abs() < LEAST_SHARE
    }

    /// What a unit of its x adds to the stretch.
    pub fn lever(&self) -> f64 {
        self.at_element * self.at_drive
    }

    /// z.
    pub fn stretch(&self, estimate: &Estimate) -> Complex64 {
        estimate.lead().response + self.lever() * estimate.modes[self.mode].response
    }

    /// The element as the filter has it.
    pub fn present(self, estimate: &Estimate) -> Element {
        let stretch = self.stretch(estimate);
        Element {
            partner: self,
            stretch,
            beside: stretch - estimate.lead().response,
            spring: estimate.spring(),
        }
    }

    /// The element as it would be with these `responses`.
    pub fn element(self, estimate: &Estimate, responses: &[Complex64]) -> Element {
        let beside = self.lever() * responses[self.mode];
        let stretch = responses[estimate.lead] + beside;
        let stiffness = estimate.lead().at(magnitude(stretch)).stiffness;
        Element {
            partner: self,
            stretch,
            beside,
            spring: stiffness - estimate.rig.modes[estimate.lead].stiffness,
        }
    }

    /// Makes it the lead, with the same element.
    pub fn take_lead(self, estimate: &mut Estimate) {
        let (before, spring, lever) = (*estimate.lead(), estimate.spring(), self.lever());
        let share = self.at_element.powi(2);
        let next = &mut estimate.modes[self.mode];
        next.stiffness += share * spring;
        next.stiffening = share * lever.powi(2) * before.stiffening;
        next.amplitude = before.amplitude / lever.abs();
        let last = &mut estimate.modes[estimate.lead];
        last.stiffness -= spring;
        last.stiffening = Complex64::ZERO;
        estimate.partner = Some(Self {
            mode: std::mem::replace(&mut estimate.lead, self.mode),
            at_drive: 1.0 / self.at_drive,
            at_element: 1.0 / self.at_element,
        });
    }
}
