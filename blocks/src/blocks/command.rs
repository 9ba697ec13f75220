//! How commands reach an algorithm: as messages, or exact to the sample as stream tags.

use crate::dsp::Adjustable;
use crate::version;
use futuresdr::runtime::buffer::Tags;
use futuresdr::runtime::dev::prelude::*;

const COMMAND: &str = "puresine.command";
const WIDTH: &str = "puresine.width";

/// A coefficient buffer of this many items still fits the processor's first-level cache.
const MOST_ITEMS: usize = 3072;
/// A turn of the loop seldom has more samples.
const BUFFERED_SAMPLES: usize = 256;

/// The ramp of a change that arrives as a bare number, from a person.
pub(super) const MESSAGE_RAMP_S: f64 = 1.0;

/// A stream tag that carries a command, such as an [`NcoCommand`](crate::dsp::NcoCommand).
///
/// Blocks pass these tags downstream, and the block that knows the command's type applies it at
/// exactly the tagged sample. A message, by contrast, arrives whenever the scheduler gets to it.
/// A command with a bad value changes nothing, and is logged.
pub fn command_tag<C: Clone + Send + Sync + 'static>(command: C) -> Tag {
    version::wrap(COMMAND, command)
}

/// A port for a coefficient stream of harmonics 0 to `order`.
pub(super) fn coefficient_output<W: CpuBufferWriter>(order: usize) -> W {
    let mut output = W::default();
    version::size_buffer(
        &mut output,
        (BUFFERED_SAMPLES * (order + 1)).min(MOST_ITEMS),
    );
    output
}

/// Says how many items per sample has, so that a reader of another order fails at once.
pub(super) fn width_tag(width: usize) -> Tag {
    Tag::NamedUsize(WIDTH.into(), width)
}

pub(super) fn check_width(tags: &[ItemTag], width: usize) -> Result<()> {
    for ItemTag { tag, .. } in tags {
        if let Tag::NamedUsize(name, sent) = tag
            && name == WIDTH
            && *sent != width
        {
            let problem = format!(
                "a stream of order {} feeds a block of order {}",
                sent - 1,
                width - 1
            );
            return Err(Error::ValidationError(problem).into());
        }
    }
    Ok(())
}

/// Applies and forwards the tags on the first sample, and returns how many of the `available`
/// samples come before the next tag. A sample is `width` input items.
#[inline]
pub(super) fn next_run<A: Adjustable>(
    algorithm: &mut A,
    tags: &[ItemTag],
    width: usize,
    available: usize,
    forward: &mut Tags,
    io: &mut WorkIo,
) -> Result<usize> {
    if available == 0 || tags.is_empty() {
        return Ok(available);
    }
    check_width(tags, width)?;
    let mut run = available;
    for ItemTag { index, tag } in tags {
        match tag {
            _ if *index >= width => run = run.min(index / width),
            Tag::NamedUsize(name, _) if name == WIDTH => {}
            _ => {
                if let Some(command) = version::unwrap::<A::Command>(tag)
                    && let Err(error) = algorithm.apply(command)
                {
                    warn!("a command tag was refused: {error}");
                }
                forward.add_tag(0, tag.clone());
            }
        }
    }
    io.call_again |= run < available;
    Ok(run)
}

pub(super) fn number(message: &Pmt) -> Option<f64> {
    match *message {
        Pmt::F64(value) => Some(value),
        Pmt::F32(value) => Some(value.into()),
        Pmt::U32(value) => Some(value.into()),
        Pmt::U64(value) => Some(value as f64),
        Pmt::Usize(value) => Some(value as f64),
        Pmt::Isize(value) => Some(value as f64),
        _ => None,
    }
}

pub(super) fn numbers(message: &Pmt) -> Option<Vec<f64>> {
    match message {
        Pmt::VecF32(values) => Some(values.iter().map(|&value| value.into()).collect()),
        Pmt::VecU64(values) => Some(values.iter().map(|&value| value as f64).collect()),
        Pmt::VecPmt(values) => values.iter().map(number).collect(),
        _ => None,
    }
}

pub(super) fn index(value: f64) -> Option<usize> {
    (value >= 0.0 && value.fract() == 0.0).then_some(value as usize)
}

pub(super) fn switch(message: &Pmt) -> Option<bool> {
    match *message {
        Pmt::Bool(on) => Some(on),
        _ => None,
    }
}

pub(super) fn typed<C: Clone + Send + Sync + 'static>(message: &Pmt) -> Option<C> {
    match message {
        Pmt::Any(payload) => payload.downcast_ref::<C>().cloned(),
        _ => None,
    }
}

/// Writes a handler for each message port, from a function that turns the message into a
/// command for `self.algorithm`, and one for the `command` port. A bad message is answered
/// with `Pmt::InvalidValue` and changes nothing.
macro_rules! message_ports {
    ($($port:ident => $parse:expr),* $(,)?) => {
        message_ports!(@handler command, $crate::blocks::command::typed);
        $(message_ports!(@handler $port, $parse);)*
    };
    (@handler $port:ident, $parse:expr) => {
        async fn $port(&mut self, _: &mut WorkIo, _: &mut MessageOutputs, _: $crate::version::Meta<'_>, message: Pmt) -> Result<Pmt> {
            use $crate::dsp::Adjustable;
            let parse: fn(&Pmt) -> Option<_> = $parse;
            Ok(match parse(&message).map(|command| self.algorithm.apply(&command)) {
                Some(Ok(())) => Pmt::Ok,
                _ => Pmt::InvalidValue,
            })
        }
    };
}
pub(super) use message_ports;
