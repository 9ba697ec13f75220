//! Runs the loop check and the flowgraph, and watches them. It touches no disk and no terminal,
//! so nothing keeps it from fading the drive out.

use super::{Remote, Update};
use crate::bench::Sequencer;
use crate::control::ModalSteering;
use crate::graph::Plan;
use crate::measurement::Setup;
use crate::spec::Compensation;
use crate::{Bench, Gains, LoopCheck, Procedure, Spec};
use futuresdr::runtime::Flowgraph;
use puresine_blocks::device::{Fault, FaultKind, Link};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// Intervals without a frame. They are counted, not timed, so a suspended process is not a stall.
const STALLED_AFTER: u32 = 40;
const STALLED_AFTER_WHEN_STOPPING: u32 = 5;

pub(super) struct Conductor {
    pub spec: Spec,
    pub link: Link,
    pub procedure: Box<dyn Procedure>,
    /// Such a one may take the fundamental from the modal controller, and then need the PLL.
    pub is_users_procedure: bool,
    pub remote: Remote,
    pub updates: Sender<Update>,
    pub control_port: Option<SocketAddr>,
    pub waiting_for_disk: Arc<AtomicBool>,
}

/// Fades the drive out however its scope is left.
struct Closer(Link);

impl Drop for Closer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.trip(Fault::new(FaultKind::Flowgraph, "the session panicked"));
        }
        self.0.close();
    }
}

impl Conductor {
    /// Returns with the link closed, and tripped unless the procedure finished.
    pub fn run(self) {
        let closer = Closer(self.link.clone());
        if let Err(fault) = self.conduct() {
            closer.0.trip(fault);
        }
    }

    fn conduct(self) -> Result<(), Fault> {
        let Self { mut spec, link, procedure, is_users_procedure, remote, updates, control_port, waiting_for_disk } =
            self;
        let check = LoopCheck::for_test(&link, &spec)?;
        let modal = ModalSteering::suits(&spec, &check);
        let gains = Gains::choose_beside(&check, &spec.control, spec.order(), modal);
        write_gains(&mut spec, gains);
        let _ = updates.send(Update::Checked(Box::new(spec.clone()), check.summary.clone()));
        check.check_reach(spec.limits.drive_v)?;
        let controller = modal.then(|| Plan::modal_controller(&link, &check)).transpose()?;
        let steering = ModalSteering::new(controller.as_ref().map(|controller| controller.log()));
        let plan = Plan {
            frequency_hz: spec.frequencies()[0],
            level: 0.0,
            harmonics: spec.harmonics(),
            order: spec.reach(),
            gains,
            locked: spec.position(spec.test.response.as_deref()).filter(|_| !modal || is_users_procedure),
        };
        let bench = Bench::new(Setup::new(spec, check.clone()), gains, link.clone(), updates, remote, steering);
        let mut flowgraph = Flowgraph::new();
        let sequencer = Sequencer::new(procedure, bench)?;
        let finished = sequencer.finished();
        plan.wire(&mut flowgraph, &link, &check, Some(sequencer), controller)?;

        let failure = |error| Fault::new(FaultKind::Flowgraph, format!("the flowgraph failed: {error}"));
        let runtime = control_port.map_or_else(puresine_blocks::runtime, puresine_blocks::runtime_with_control_port);
        let running = runtime.start(flowgraph).map_err(failure)?;
        let (done, ended) = mpsc::channel();
        runtime.spawn_background(async move { drop(done.send(running.wait_async().await.map(drop))) });
        let (mut frames, mut idle) = (link.frames(), 0);
        loop {
            match ended.recv_timeout(WATCH_INTERVAL) {
                Ok(Ok(())) if !finished.load(Ordering::Acquire) => {
                    return Err(Fault::new(FaultKind::Interrupted, "a block was told to stop"));
                }
                Ok(outcome) => return outcome.map_err(failure),
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Fault::new(FaultKind::Flowgraph, "the flowgraph vanished"));
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
            let moved = std::mem::replace(&mut frames, link.frames()) != frames;
            idle = if moved || waiting_for_disk.load(Ordering::Relaxed) { 0 } else { idle + 1 };
            if idle > if link.fault().is_some() { STALLED_AFTER_WHEN_STOPPING } else { STALLED_AFTER } {
                // Closing first lets a device that has failed name the cause.
                link.close();
                return Err(Fault::new(FaultKind::Flowgraph, "the flowgraph stalled"));
            }
        }
    }
}

/// Records the gains, and which of them were chosen and so may adapt.
fn write_gains(spec: &mut Spec, gains: Gains) {
    let control = &mut spec.control;
    let chosen = control.kp.is_none() && control.ki.is_none() && control.gains.is_empty();
    control.adapt_harmonics.get_or_insert(chosen && gains.compensation == Compensation::Measured);
    control.adapt_level.get_or_insert(control.level_ki.is_none());
    control.compensation = Some(gains.compensation);
    [control.cutoff_rad_per_s, control.kp, control.ki, control.level_ki] =
        [gains.cutoff_rad_per_s, gains.kp, gains.ki, gains.level_ki].map(Some);
}
