//! The interface that a test implements.

use super::Bench;
use crate::results::Point;
use puresine_blocks::device::Fault;

/// A test: a sequence of steps and measurements on a [`Bench`].
///
/// It is written as straight-line code. It runs inside the flowgraph, between two samples, and
/// each `await` lets samples pass, so on a virtual rig it gives the same result every time. It
/// must await nothing but the bench. When it returns, or panics, the drive fades out.
///
/// ```
/// use puresine_flowgraphs::blocks::device::Fault;
/// use puresine_flowgraphs::{Bench, Procedure, Step, async_trait};
///
/// struct Staircase;
///
/// #[async_trait]
/// impl Procedure for Staircase {
///     async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
///         for level in [0.5, 1.0, 2.0] {
///             let point = bench.measure(Step::new(9.0, level)).await?;
///             bench.report(point)?;
///         }
///         Ok(())
///     }
/// }
/// ```
#[async_trait::async_trait]
pub trait Procedure: Send {
    /// Runs the test.
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault>;

    /// Prepares to go on after the points that an aborted run has `finished`, and returns whether it can.
    fn resume(&mut self, finished: &[Point]) -> bool {
        finished.is_empty()
    }

    /// How many points it will report, for the progress bar.
    fn points(&self) -> Option<usize> {
        None
    }
}
