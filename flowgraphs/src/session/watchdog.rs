//! Notices a device that does not return from a call, without waiting for it.

use puresine_blocks::device::{Fault, FaultKind, Link};
use std::time::Duration;

pub(super) const INTERVAL: Duration = Duration::from_millis(100);
/// A call may take this long beyond the fade, which a device may play out as it stops.
const PATIENCE_S: f64 = 4.0;

pub(super) struct Watchdog {
    link: Link,
    call: Option<u64>,
    /// They are counted, not timed, so that a suspended process is no fault.
    intervals: u32,
}

impl Watchdog {
    pub fn new(link: Link) -> Self {
        Self {
            link,
            call: None,
            intervals: 0,
        }
    }

    /// To be asked once in each [`INTERVAL`].
    pub fn has_tripped(&mut self) -> bool {
        let call = self.link.call_under_way();
        let is_same = std::mem::replace(&mut self.call, call) == call && call.is_some();
        self.intervals = if is_same { self.intervals + 1 } else { 0 };
        let seconds = f64::from(self.intervals) * INTERVAL.as_secs_f64();
        let is_blocked = seconds > PATIENCE_S + self.link.limits().fade_s();
        if is_blocked {
            let cause = format!(
                "a call to the device has not returned in {seconds:.0} s, so the drive cannot be faded; switch the amplifier off"
            );
            self.link.trip(Fault::new(FaultKind::DeviceLost, cause));
        }
        is_blocked
    }
}
