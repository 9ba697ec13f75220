//! NI's C library, loaded at run time, behind safe functions.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_void};
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

const NAMES: [&str; 2] = match cfg!(windows) {
    true => ["nicai_utf8.dll", "nicaiu.dll"],
    false => ["libnidaqmx.so", "libnidaqmx.so.1"],
};
/// Room for any text or list of ranges that is asked for.
const TEXT_BYTES: usize = 1 << 16;
const RANGE_VALUES: usize = 128;

// The values of NI's `DAQmx_Val_` constants.
const DEFAULT_TERMINALS: i32 = -1;
const VOLTS: i32 = 10348;
const RISING: i32 = 10280;
const CONTINUOUS: i32 = 10123;
const INTERNAL: i32 = 10200;
const AC: i32 = 10045;
const DC: i32 = 10050;
const NO_REGENERATION: i32 = 10158;
const ZERO_VOLTS: i32 = 12526;
const INTERLEAVED: u32 = 1;
const COMMIT: i32 = 3;

type Handle = *mut c_void;
type Text = *const c_char;

macro_rules! functions {
    ($($name:ident($($argument:ty),*);)*) => {
        /// The library's functions, without their prefix `DAQmx`.
        #[allow(non_snake_case)]
        pub(super) struct Driver {
            $($name: unsafe extern "system" fn($($argument),*) -> i32,)*
            _library: libloading::Library,
        }

        impl Driver {
            fn open(name: &str) -> Result<Self, libloading::Error> {
                // SAFETY: the library is made to be loaded so, the signatures are those of NI's
                // header, and the pointers are kept only beside the library.
                unsafe {
                    let library = libloading::Library::new(name)?;
                    Ok(Self {
                        $($name: *library.get(concat!("DAQmx", stringify!($name)).as_bytes())?,)*
                        _library: library,
                    })
                }
            }
        }
    };
}

functions! {
    GetExtendedErrorInfo(*mut c_char, u32);
    GetSysDevNames(*mut c_char, u32);
    GetDevProductType(Text, *mut c_char, u32);
    GetDevCompactDAQChassisDevName(Text, *mut c_char, u32);
    GetDevAIPhysicalChans(Text, *mut c_char, u32);
    GetDevAOPhysicalChans(Text, *mut c_char, u32);
    GetDevAIVoltageRngs(Text, *mut f64, u32);
    GetDevAOVoltageRngs(Text, *mut f64, u32);
    GetDevAISimultaneousSamplingSupported(Text, *mut u32);
    CreateTask(Text, *mut Handle);
    CreateAIVoltageChan(Handle, Text, Text, i32, f64, f64, i32, Text);
    CreateAOVoltageChan(Handle, Text, Text, f64, f64, i32, Text);
    SetAIExcitSrc(Handle, Text, i32);
    SetAIExcitVal(Handle, Text, f64);
    SetAICoupling(Handle, Text, i32);
    SetAOIdleOutputBehavior(Handle, Text, i32);
    SetWriteRegenMode(Handle, i32);
    CfgSampClkTiming(Handle, Text, f64, i32, i32, u64);
    CfgOutputBuffer(Handle, u32);
    CfgDigEdgeStartTrig(Handle, Text, i32);
    GetSampClkRate(Handle, *mut f64);
    GetAIConvRate(Handle, *mut f64);
    GetReadAvailSampPerChan(Handle, *mut u32);
    ReadAnalogF64(Handle, i32, f64, u32, *mut f64, u32, *mut i32, *mut u32);
    WriteAnalogF64(Handle, i32, u32, f64, u32, *const f64, *mut i32, *mut u32);
    TaskControl(Handle, i32);
    StartTask(Handle);
    ClearTask(Handle);
}

/// Calls a function of the library, and turns a negative status into an error.
macro_rules! call {
    ($driver:expr, $name:ident($($argument:expr),*)) => {
        // SAFETY: a handle is that of a living `Task`, a text ends in a zero and outlives the call,
        // and each buffer is passed with its own length.
        $driver.check(unsafe { ($driver.$name)($($argument),*) })
    };
}

/// NI's status code, and the first line of its explanation.
#[derive(Debug, Clone)]
pub(super) struct Error {
    pub code: i32,
    pub text: String,
}

pub(super) type Result<T, E = Error> = std::result::Result<T, E>;

fn text(name: &str) -> CString {
    CString::new(name).unwrap_or_default()
}

fn filled(fill: impl FnOnce(*mut c_char, u32) -> Result<()>) -> Result<String> {
    let mut bytes = vec![0_u8; TEXT_BYTES];
    fill(bytes.as_mut_ptr().cast(), TEXT_BYTES as u32)?;
    let written = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
    Ok(String::from_utf8_lossy(written).into_owned())
}

/// The peak of each range, rising. NI lists a low and a high end for each.
fn peaks(fill: impl FnOnce(*mut f64, u32) -> Result<()>) -> Result<Vec<f64>> {
    let mut ends = [0.0; RANGE_VALUES];
    fill(ends.as_mut_ptr(), RANGE_VALUES as u32)?;
    let mut peaks = Vec::from_iter(ends.chunks(2).map(|ends| ends[1].min(-ends[0])));
    peaks.retain(|&peak| peak > 0.0);
    peaks.sort_by(f64::total_cmp);
    Ok(peaks)
}

impl Driver {
    /// `None` where NI-DAQmx is not installed.
    pub fn get() -> Option<&'static Self> {
        static DRIVER: OnceLock<Option<Driver>> = OnceLock::new();
        let load = || NAMES.iter().find_map(|name| Self::open(name).ok());
        DRIVER.get_or_init(load).as_ref()
    }

    fn check(&self, code: i32) -> Result<()> {
        if code >= 0 {
            return Ok(());
        }
        let explanation = filled(|to, size| {
            // SAFETY: the buffer has that size.
            unsafe { (self.GetExtendedErrorInfo)(to, size) };
            Ok(())
        })?;
        let text = explanation.lines().next().unwrap_or_default().into();
        Err(Error { code, text })
    }

    /// Their names, with commas between them.
    pub fn devices(&self) -> Result<String> {
        filled(|to, size| call!(self, GetSysDevNames(to, size)))
    }

    pub fn product(&self, device: &str) -> Result<String> {
        filled(|to, size| call!(self, GetDevProductType(text(device).as_ptr(), to, size)))
    }

    pub fn chassis(&self, device: &str) -> Option<String> {
        let device = text(device);
        let name = filled(|to, size| {
            call!(
                self,
                GetDevCompactDAQChassisDevName(device.as_ptr(), to, size)
            )
        });
        name.ok().filter(|name| !name.is_empty())
    }

    pub fn inputs(&self, device: &str) -> Result<String> {
        filled(|to, size| call!(self, GetDevAIPhysicalChans(text(device).as_ptr(), to, size)))
    }

    pub fn outputs(&self, device: &str) -> Result<String> {
        filled(|to, size| call!(self, GetDevAOPhysicalChans(text(device).as_ptr(), to, size)))
    }

    pub fn input_ranges_v(&self, device: &str) -> Result<Vec<f64>> {
        peaks(|to, size| call!(self, GetDevAIVoltageRngs(text(device).as_ptr(), to, size)))
    }

    pub fn output_ranges_v(&self, device: &str) -> Result<Vec<f64>> {
        peaks(|to, size| call!(self, GetDevAOVoltageRngs(text(device).as_ptr(), to, size)))
    }

    pub fn is_multiplexed(&self, device: &str) -> Result<bool> {
        let (device, mut is_simultaneous) = (text(device), 0);
        call!(
            self,
            GetDevAISimultaneousSamplingSupported(device.as_ptr(), &mut is_simultaneous)
        )?;
        Ok(is_simultaneous == 0)
    }

    pub fn task(&'static self) -> Result<Task> {
        let mut handle = null_mut();
        call!(self, CreateTask(c"".as_ptr(), &mut handle))?;
        Ok(Task {
            driver: self,
            handle,
            channels: 0,
        })
    }
}

/// Inputs, or an output, on one sample clock. Dropping it stops it, and frees the device.
pub(super) struct Task {
    driver: &'static Driver,
    handle: Handle,
    channels: usize,
}

// SAFETY: NI-DAQmx is thread-safe, and does not tie a task to the thread that made it.
unsafe impl Send for Task {}

impl Task {
    pub fn add_input(&mut self, name: &str, range_v: f64) -> Result<()> {
        let (name, unnamed) = (text(name), c"".as_ptr());
        call!(
            self.driver,
            CreateAIVoltageChan(
                self.handle,
                name.as_ptr(),
                unnamed,
                DEFAULT_TERMINALS,
                -range_v,
                range_v,
                VOLTS,
                null()
            )
        )?;
        self.channels += 1;
        Ok(())
    }

    pub fn add_output(&mut self, name: &str, range_v: f64) -> Result<()> {
        let (name, unnamed) = (text(name), c"".as_ptr());
        call!(
            self.driver,
            CreateAOVoltageChan(
                self.handle,
                name.as_ptr(),
                unnamed,
                -range_v,
                range_v,
                VOLTS,
                null()
            )
        )?;
        self.channels += 1;
        Ok(())
    }

    /// An IEPE sensor rides on a bias of some 10 V, so its input is AC-coupled.
    pub fn supply_iepe(&self, input: &str, amperes: f64) -> Result<()> {
        let input = text(input);
        call!(
            self.driver,
            SetAIExcitSrc(self.handle, input.as_ptr(), INTERNAL)
        )?;
        call!(
            self.driver,
            SetAIExcitVal(self.handle, input.as_ptr(), amperes)
        )?;
        call!(self.driver, SetAICoupling(self.handle, input.as_ptr(), AC))
    }

    pub fn couple_dc(&self, input: &str) -> Result<()> {
        call!(
            self.driver,
            SetAICoupling(self.handle, text(input).as_ptr(), DC)
        )
    }

    pub fn idle_at_zero(&self, output: &str) -> Result<()> {
        call!(
            self.driver,
            SetAOIdleOutputBehavior(self.handle, text(output).as_ptr(), ZERO_VOLTS)
        )
    }

    /// An empty `source` is the task's own clock.
    pub fn set_clock(&self, source: &str, rate_hz: f64, buffer: usize) -> Result<()> {
        let source = text(source);
        call!(
            self.driver,
            CfgSampClkTiming(
                self.handle,
                source.as_ptr(),
                rate_hz,
                RISING,
                CONTINUOUS,
                buffer as u64
            )
        )
    }

    /// Each sample of the output is played once, and up to `buffer` may wait.
    pub fn stream(&self, buffer: usize) -> Result<()> {
        call!(self.driver, SetWriteRegenMode(self.handle, NO_REGENERATION))?;
        call!(self.driver, CfgOutputBuffer(self.handle, buffer as u32))
    }

    pub fn start_on(&self, trigger: &str) -> Result<()> {
        call!(
            self.driver,
            CfgDigEdgeStartTrig(self.handle, text(trigger).as_ptr(), RISING)
        )
    }

    /// Takes the device and programs it. Only now does NI find a bad route or value.
    pub fn commit(&self) -> Result<()> {
        call!(self.driver, TaskControl(self.handle, COMMIT))
    }

    pub fn rate_hz(&self) -> Result<f64> {
        let mut hz = 0.0;
        call!(self.driver, GetSampClkRate(self.handle, &mut hz)).map(|()| hz)
    }

    /// The rate at which a multiplexer goes from input to input.
    pub fn conversion_rate_hz(&self) -> Result<f64> {
        let mut hz = 0.0;
        call!(self.driver, GetAIConvRate(self.handle, &mut hz)).map(|()| hz)
    }

    pub fn start(&self) -> Result<()> {
        call!(self.driver, StartTask(self.handle))
    }

    /// The samples of each input that wait to be read.
    pub fn available(&self) -> Result<usize> {
        let mut count = 0;
        call!(
            self.driver,
            GetReadAvailSampPerChan(self.handle, &mut count)
        )
        .map(|()| count as usize)
    }

    /// Fills `volts` with interleaved samples.
    pub fn read(&self, volts: &mut [f64], timeout_s: f64) -> Result<()> {
        let (count, size, mut read) = ((volts.len() / self.channels) as i32, volts.len() as u32, 0);
        call!(
            self.driver,
            ReadAnalogF64(
                self.handle,
                count,
                timeout_s,
                INTERLEAVED,
                volts.as_mut_ptr(),
                size,
                &mut read,
                null_mut()
            )
        )
    }

    pub fn write(&self, volts: &[f64], timeout_s: f64) -> Result<()> {
        let (count, auto_start, mut written) = ((volts.len() / self.channels) as i32, 0, 0);
        call!(
            self.driver,
            WriteAnalogF64(
                self.handle,
                count,
                auto_start,
                timeout_s,
                INTERLEAVED,
                volts.as_ptr(),
                &mut written,
                null_mut()
            )
        )
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let _ = call!(self.driver, ClearTask(self.handle));
    }
}
