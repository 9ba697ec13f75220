//! Runs the loop check and the flowgraph, and watches them. It touches no disk and no terminal,
//! so nothing keeps it from fading the drive out.

use super::additions::Additions;
use crate::bench::{Procedure, Reporter};
use crate::graph::{SupervisedLoop, WIRING, wire};
use crate::loop_check::LoopCheck;
use crate::operator::{Remote, Update};
use crate::spec::Spec;
use crate::state::LoopState;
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
    pub flowgraph: Flowgraph,
    pub additions: Additions,
    pub remote: Remote,
    pub updates: Sender<Update>,
    pub settings: Sender<super::journal::Settings>,
    pub control_port: Option<SocketAddr>,
    pub waiting_for_disk: Arc<AtomicBool>,
}

/// Fades the drive out however its scope is left.
struct Closer(Link);

impl Drop for Closer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0
                .trip(Fault::new(FaultKind::Flowgraph, "the session panicked"));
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
        let Self {
            spec,
            link,
            mut flowgraph,
            control_port,
            waiting_for_disk,
            ..
        } = self;
        let Additions {
            extras,
            strategies,
            monitors,
            columns,
            ..
        } = self.additions;
        let mut state = LoopState::new(&spec, LoopCheck::for_test(&link, &spec)?);
        state.has_input_blocks = extras.inserts.is_on_an_input();
        let (spec, check) = (&state.setup.spec, &state.setup.check);
        let _ = self
            .settings
            .send(link.report().settings.into_iter().collect());
        let _ = self.updates.send(Update::Checked(
            Box::new(spec.clone()),
            check.summary.clone(),
        ));
        let reporter = Reporter {
            updates: self.updates,
            remote: self.remote,
        };
        link.report()
            .warnings
            .into_iter()
            .chain(check.rate_warning(spec))
            .chain(check.mode_warning(spec))
            .for_each(|warning| reporter.note(&state, "warning", warning));
        let mut test = SupervisedLoop::checked(&link, state, self.procedure, reporter);
        test.check_reach()?;
        test.is_users_procedure = self.is_users_procedure;
        test.strategies = strategies;
        test.monitors = monitors;
        test.columns = columns;
        let wiring = WIRING.lock();
        let (_, finished) = wire(test, &mut flowgraph, extras)?;

        let failure = |error| {
            Fault::new(
                FaultKind::Flowgraph,
                format!("the flowgraph failed: {error}"),
            )
        };
        let runtime = control_port.map_or_else(
            puresine_blocks::runtime,
            puresine_blocks::runtime_with_control_port,
        );
        let running = runtime.start(flowgraph).map_err(failure)?;
        drop(wiring);
        let (done, ended) = mpsc::channel();
        runtime
            .spawn_background(async move { drop(done.send(running.wait_async().await.map(drop))) });
        let (mut frames, mut idle) = (link.frames(), 0);
        loop {
            match ended.recv_timeout(WATCH_INTERVAL) {
                Ok(Ok(())) if !finished.load(Ordering::Acquire) => {
                    return Err(Fault::new(
                        FaultKind::Interrupted,
                        "a block was told to stop",
                    ));
                }
                Ok(outcome) => return outcome.map_err(failure),
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Fault::new(FaultKind::Flowgraph, "the flowgraph vanished"));
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
            let moved = std::mem::replace(&mut frames, link.frames()) != frames;
            idle = if moved || waiting_for_disk.load(Ordering::Relaxed) {
                0
            } else {
                idle + 1
            };
            if idle
                > if link.fault().is_some() {
                    STALLED_AFTER_WHEN_STOPPING
                } else {
                    STALLED_AFTER
                }
            {
                // Closing first lets a device that has failed name the cause.
                link.close();
                return Err(Fault::new(FaultKind::Flowgraph, "the flowgraph stalled"));
            }
        }
    }
}
