/// Why a test could not start or had to stop. It displays as the cause and what to try.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{cause}. {}", kind.advice())]
#[non_exhaustive]
pub struct Fault {
    /// The sort of fault.
    pub kind: FaultKind,
    /// What happened.
    pub cause: String,
}

impl Fault {
    /// A fault whose cause is a clause without a full stop.
    pub fn new(kind: FaultKind, cause: impl Into<String>) -> Self {
        Self {
            kind,
            cause: cause.into(),
        }
    }
}

impl From<crate::ParameterError> for Fault {
    fn from(error: crate::ParameterError) -> Self {
        Self::new(FaultKind::Setup, error.to_string())
    }
}

macro_rules! fault_kinds {
    ($($(#[$doc:meta])* $kind:ident, $word:literal, $advice:literal;)*) => {
        /// The sorts of [`Fault`].
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum FaultKind {
            $($(#[$doc])* $kind,)*
        }

        impl FaultKind {
            /// The name that result files use.
            pub fn word(self) -> &'static str {
                match self { $(Self::$kind => $word,)* }
            }

            fn advice(self) -> &'static str {
                match self { $(Self::$kind => $advice,)* }
            }
        }
    };
}

fault_kinds! {
    /// The settings do not fit the device or each other.
    Setup, "setup", "Check the settings; `puresine devices` lists what is connected.";
    /// The excitation does not answer the drive.
    OpenLoop, "open-loop", "Check that the amplifier is on, that the sensor has its supply, and the channel numbers.";
    /// A sensor stopped answering in mid-test.
    SensorLost, "sensor-lost", "Check the sensor's cable and mounting, the stinger and the amplifier.";
    /// A channel passed its abort limit, or a rating of the shaker.
    PeakLimit, "peak-limit", "Lower the level, or raise that limit if the specimen and the shaker can bear it.";
    /// An input reached full scale.
    Clipped, "clipped", "Lower that input's gain and correct its full_scale, or lower the level.";
    /// A device delivered NaN or infinity.
    NotFinite, "not-finite", "Check the device and its driver, or whether a virtual rig's model runs away.";
    /// The drive limit is too low for the test.
    DriveLimit, "drive-limit", "Lower the level, or raise the amplifier's gain or limits.drive_v if the shaker can bear it.";
    /// The control loop is unstable.
    Diverged, "diverged", "Leave the gains out, lower them or run `puresine tune`; `puresine stability` checks the drive point.";
    /// The phase-locked loop cannot hold its lag.
    LostLock, "lost-lock", "Widen the frequency bounds, take smaller steps, start nearer the resonance or move the sensor off its node.";
    /// Samples keep being lost.
    Xruns, "xruns", "Use a larger buffer or a lower sample rate, and close other programs.";
    /// Input and output run on different clocks.
    ClockDrift, "clock-drift", "Use one device for input and output, or give both the same word clock.";
    /// The device failed or went away.
    DeviceLost, "device-lost", "Check its cable, its driver and any audio server.";
    /// The flowgraph failed or stopped answering.
    Flowgraph, "flowgraph", "Look for a block that panics or waits, or a machine that is overloaded.";
    /// Results could not be written.
    Disk, "disk", "Free some space, or write the results to another disk.";
    /// A person or the system asked for a stop.
    Interrupted, "interrupted", "Finished points are kept, and `--resume` goes on from the last.";
    /// A point runs away faster than a loop with this latency can answer.
    Latency, "latency", "Less latency helps, and so do an amplifier in voltage mode, a lighter armature or a drive point nearer a node.";
    /// The sensors no longer agree with the drive, or with what the spec says of them.
    Mismatch, "mismatch", "Check the inputs' order, each channel's quantity and delay_s, and that automatic gain is off.";
    /// The excitation has run far above its level.
    Runaway, "runaway", "Take smaller steps, or use less latency or a lighter armature.";
}
