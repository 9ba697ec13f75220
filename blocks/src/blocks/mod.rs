//! The FutureSDR blocks: thin shells around [`dsp`](crate::dsp) and [`device`](crate::device).

mod command;
mod device_sink;
mod device_source;
mod estimator;
mod guard;
mod harmonic_controller;
mod hum_canceller;
mod level_controller;
mod modal_controller;
mod oscillator;
mod phase_locked_loop;
mod summer;
mod synthesizer;
mod user_law;

pub use command::command_tag;
pub use device_sink::DeviceSink;
pub use device_source::DeviceSource;
pub use estimator::Estimator;
pub use guard::Guard;
pub use harmonic_controller::HarmonicController;
pub use hum_canceller::HumCanceller;
pub use level_controller::LevelController;
pub use modal_controller::{ModalController, ModalLog};
pub use oscillator::Oscillator;
pub use phase_locked_loop::PhaseLockedLoop;
pub use summer::Summer;
pub use synthesizer::Synthesizer;
