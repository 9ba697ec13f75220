//! What the user adds to a session's loop.

use super::SetupError;
use crate::bench::Column;
use crate::control::Steering;
use crate::graph::{Chain, Extras, Place};
use crate::monitors::Monitor;
use crate::spec::Spec;
use futuresdr::runtime::Flowgraph;
use puresine_blocks::device::{Fault, FaultKind};

/// Where a chain goes, by the names of the spec.
pub(super) enum Site {
    Input(String),
    Drive,
    Added,
    Listener(String),
}

#[derive(Default)]
pub(super) struct Additions {
    pub chains: Vec<(Site, Chain)>,
    pub extras: Extras,
    pub strategies: Vec<Box<dyn Steering>>,
    pub monitors: Vec<Box<dyn Monitor>>,
    pub columns: Vec<Column>,
}

impl Additions {
    /// Starts the flowgraph with the user's blocks, so that a mistake shows before anything is driven.
    pub fn place(&mut self, spec: &Spec) -> Result<Flowgraph, SetupError> {
        let refusal = |cause: String| Fault::new(FaultKind::Setup, cause);
        let channel = |name: &str| {
            let names = || {
                spec.channels()
                    .map(|channel| channel.name())
                    .collect::<Vec<_>>()
                    .join(", ")
            };
            spec.position(Some(name)).ok_or_else(|| {
                refusal(format!(
                    "there is no channel `{name}`; the spec has: {}",
                    names()
                ))
            })
        };
        let mut flowgraph = Flowgraph::new();
        for (site, chain) in self.chains.drain(..) {
            let (place, there) = match site {
                Site::Input(name) => (Place::Input(channel(&name)?), format!("on `{name}`")),
                Site::Drive => (Place::Drive, "in the drive".into()),
                Site::Added => (Place::Added, "added to the drive".into()),
                Site::Listener(name) => (
                    Place::Listener(if name == "drive" {
                        0
                    } else {
                        channel(&name)? + 1
                    }),
                    format!("listening to `{name}`"),
                ),
            };
            let misfit = |error| {
                refusal(format!(
                    "the blocks {there} do not fit a stream of f32, from `input` to `output`: {error}"
                ))
            };
            self.extras
                .inserts
                .add(&mut flowgraph, place, chain)
                .map_err(misfit)?;
        }
        Ok(flowgraph)
    }
}
