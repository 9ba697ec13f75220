//! The force laws of the structure's nonlinear elements.

use super::Model;
use crate::dsp::internal::{Checked, finite, not_negative, positive};

/// A step that straddles a kink is of second order only. Counting the kink's stiffness this many
/// times makes the step a quarter as long beside the motion that it causes.
const KINK_WEIGHT: f64 = 16.0;

/// A force, in N, that depends on one displacement, in m.
#[derive(Debug, Clone, Copy)]
pub(super) enum Element {
    Spring {
        quadratic: f64,
        cubic: f64,
    },
    /// `reach` is the spring's stretch when it slips, and `slider` where the slider stands.
    Friction {
        stiffness: f64,
        reach: f64,
        slider: f64,
    },
    Contact {
        stiffness: f64,
        gap: f64,
    },
}

impl Element {
    /// The model's elements, each with its mode shapes.
    pub fn all_of(model: &Model) -> Checked<Vec<(Self, &[f64])>> {
        let mut all = Vec::new();
        for spring in &model.springs {
            finite("stiffness", spring.quadratic + spring.cubic)?;
            all.push((
                Self::Spring {
                    quadratic: spring.quadratic,
                    cubic: spring.cubic,
                },
                &spring.shape[..],
            ));
        }
        for friction in &model.frictions {
            let stiffness = positive("stiffness", friction.stiffness)?;
            let reach = positive("slip_force", friction.slip_force)? / stiffness;
            all.push((
                Self::Friction {
                    stiffness,
                    reach,
                    slider: 0.0,
                },
                &friction.shape[..],
            ));
        }
        for contact in &model.contacts {
            let (stiffness, gap) = (
                positive("stiffness", contact.stiffness)?,
                not_negative("gap", contact.gap)?,
            );
            all.push((Self::Contact { stiffness, gap }, &contact.shape[..]));
        }
        Ok(all)
    }

    #[inline(always)]
    pub fn force(&self, x: f64) -> f64 {
        match *self {
            Self::Spring { quadratic, cubic } => x * x * (quadratic + cubic * x),
            Self::Friction {
                stiffness,
                reach,
                slider,
            } => stiffness * (x - slider).max(-reach).min(reach),
            Self::Contact { stiffness, gap } => stiffness * (x - gap).max(0.0),
        }
    }

    /// Drags a slider to where a step has ended.
    #[inline(always)]
    pub fn slide_to(&mut self, x: f64) {
        if let Self::Friction { reach, slider, .. } = self {
            *slider = slider.max(x - *reach).min(x + *reach);
        }
    }

    /// The stiffness that the integrator's step must allow for, in N/m.
    #[inline(always)]
    pub fn stiffness_bound(&self, x: f64) -> f64 {
        match *self {
            Self::Spring { quadratic, cubic } => {
                (2.0 * quadratic * x).abs() + 3.0 * cubic.abs() * x * x
            }
            Self::Friction { stiffness, .. } | Self::Contact { stiffness, .. } => {
                KINK_WEIGHT * stiffness
            }
        }
    }
}
