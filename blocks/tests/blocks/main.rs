//! Each block and device against a closed form, through the public API.

mod bridge;
mod controllers;
mod estimator;
mod fit;
mod guard;
mod laboratory_rig;
mod mock;
mod modal;
mod oscillator;
mod phase_locked_loop;
mod rig;
mod synthesis;
