//! The user's blocks, and where they go.

use super::branch::branch;
#[cfg(not(futuresdr_next))]
use futuresdr::runtime::{__private::KernelInterface, dev::Kernel};
use futuresdr::runtime::{BlockId, Error, Flowgraph};
use puresine_blocks::version::Prebuilt;
use puresine_blocks::{Summer, add_block};

/// A block's stream output.
pub(super) type Output = (BlockId, String);
type Add = Box<dyn FnOnce(&mut Flowgraph) -> Result<BlockId, Error> + Send>;

/// FutureSDR blocks in a row, each with its `output` on the next one's `input`. Any single block
/// converts into one.
///
/// ```
/// use futuresdr::blocks::{Apply, Head, NullSink};
/// use puresine_flowgraphs::Chain;
///
/// let squares: Apply<_, f32, f32> = Apply::new(|force: &f32| force * force);
/// let chain = Chain::from(squares).then(Head::<f32>::new(1000)).then(NullSink::<f32>::new());
/// ```
pub struct Chain {
    blocks: Vec<Add>,
    ends_in_sink: bool,
}

#[cfg(not(futuresdr_next))]
impl<K: Kernel + KernelInterface + 'static> From<K> for Chain {
    fn from(block: K) -> Self {
        Self {
            ends_in_sink: block.stream_outputs().is_empty(),
            blocks: vec![Box::new(|fg| Ok(fg.add(block).id()))],
        }
    }
}

#[cfg(futuresdr_next)]
impl<K: futuresdr::runtime::dev::SendKernel + 'static> From<K> for Chain {
    fn from(mut block: K) -> Self {
        let first = futuresdr::runtime::PortIndex::new(0);
        Self {
            ends_in_sink: block.stream_output_at(first).is_none(),
            blocks: vec![Box::new(|fg| Ok(fg.add(block)?.id()))],
        }
    }
}

impl Chain {
    /// These blocks, and then `next`.
    pub fn then(mut self, next: impl Into<Self>) -> Self {
        let next = next.into();
        self.blocks.extend(next.blocks);
        Self {
            ends_in_sink: next.ends_in_sink,
            ..self
        }
    }
}

/// Where a chain goes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Place {
    /// In this channel's path.
    Input(usize),
    Drive,
    /// It makes a signal that is added to the drive.
    Added,
    /// On a side branch of this signal: the drive, then the channels.
    Listener(usize),
}

struct Insert {
    place: Place,
    /// The block that takes the loop's samples, the user's first, and the one that gives them back.
    entry: BlockId,
    first: BlockId,
    exit: BlockId,
}

/// Chains that are in a flowgraph, and wait for the loop.
#[derive(Default)]
pub(crate) struct Inserts(Vec<Insert>);

impl Inserts {
    /// Adds `chain` between blocks of known type, so that a port that does not fit shows at once.
    pub fn add(&mut self, fg: &mut Flowgraph, place: Place, chain: Chain) -> Result<(), Error> {
        let _wiring = super::WIRING.lock();
        let (entry, head) = match place {
            Place::Listener(_) if !chain.ends_in_sink => {
                return Err(Error::ValidationError("the last must be a sink".into()));
            }
            Place::Listener(_) => {
                let (sink, source) = branch();
                (add_block!(fg, sink)?.id(), add_block!(fg, source)?.id())
            }
            _ => [add_block!(fg, futuresdr::blocks::Copy::<f32>::new())?.id(); 2].into(),
        };
        let blocks = chain.blocks.into_iter().map(|add| add(fg));
        let mut blocks = blocks.collect::<Result<Vec<BlockId>, Error>>()?;
        if !matches!(place, Place::Listener(_)) {
            blocks.push(add_block!(fg, futuresdr::blocks::Copy::<f32>::new())?.id());
        }
        let exit = blocks.iter().try_fold(head, |from, &to| {
            fg.stream_dyn(from, "output", to, "input").map(|()| to)
        })?;
        self.0.push(Insert {
            place,
            entry,
            first: blocks[0],
            exit,
        });
        Ok(())
    }

    pub fn is_on_an_input(&self) -> bool {
        self.0
            .iter()
            .any(|insert| matches!(insert.place, Place::Input(_)))
    }

    fn at(&self, place: Place) -> impl Iterator<Item = &Insert> {
        self.0.iter().filter(move |insert| insert.place == place)
    }

    fn through(&self, fg: &mut Flowgraph, place: Place, from: Output) -> Result<Output, Error> {
        self.at(place).try_fold(from, |from, insert| {
            fg.stream_dyn(from.0, from.1, insert.entry, "input")
                .map(|()| (insert.exit, "output".into()))
        })
    }

    /// Leads a channel through its chains.
    pub(super) fn on_input(
        &self,
        fg: &mut Flowgraph,
        channel: usize,
        from: Output,
    ) -> Result<Output, Error> {
        self.through(fg, Place::Input(channel), from)
    }

    /// Leads the drive through its chains, and adds the signals. `zeros` carry the commands, which
    /// the user's blocks may not pass on to the guard.
    pub(super) fn in_drive(
        &self,
        fg: &mut Flowgraph,
        drive: Output,
        zeros: Output,
        phase: Output,
    ) -> Result<Output, Error> {
        if self
            .at(Place::Drive)
            .chain(self.at(Place::Added))
            .next()
            .is_none()
        {
            return Ok(drive);
        }
        let mut terms = vec![zeros.clone(), self.through(fg, Place::Drive, drive)?];
        for insert in self.at(Place::Added) {
            fg.stream_dyn(zeros.0, zeros.1.clone(), insert.entry, "input")?;
            // Only a block that has a port for the phase gets it.
            let _ = fg.stream_dyn(phase.0, phase.1.clone(), insert.first, "phase");
            terms.push((insert.exit, "output".into()));
        }
        let summer = Summer::new(terms.len()).add_to(fg)?.id();
        for (index, (block, port)) in terms.into_iter().enumerate() {
            fg.stream_dyn(block, port, summer, format!("inputs[{index}]"))?;
        }
        Ok((summer, "output".into()))
    }

    /// Feeds the side branches. `signals` are the drive, then the channels.
    pub(super) fn listen<'a>(
        &self,
        fg: &mut Flowgraph,
        signals: impl Iterator<Item = &'a Output>,
    ) -> Result<(), Error> {
        for (signal, (block, port)) in signals.enumerate() {
            for insert in self.at(Place::Listener(signal)) {
                fg.stream_dyn(*block, port.clone(), insert.entry, "input")?;
            }
        }
        Ok(())
    }
}
