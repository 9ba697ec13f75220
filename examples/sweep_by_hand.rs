//! A sweep through the beam's resonance in a flowgraph of your own. A procedure leads it, and a
//! stock block takes the raw force.

use futuresdr::blocks::VectorSink;
use futuresdr::prelude::*;
use puresine::blocks::device::Fault;
use puresine::results::Point;
use puresine::{Bench, Procedure, Spec, Step, SupervisedLoop, Update, async_trait};

const LEVEL_N: f64 = 0.3;
const START_HZ: f64 = 8.4;
const END_HZ: f64 = 9.6;
const DURATION_S: f64 = 240.0;
const PERIODS_PER_POINT: f64 = 40.0;

struct Sweep;

#[async_trait]
impl Procedure for Sweep {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        bench.measure(Step::new(START_HZ, LEVEL_N)).await?;
        bench.sweep(END_HZ, DURATION_S, false, |_| LEVEL_N)?;
        // A disturbance ends the sweep, and then there is no window.
        while let Some(window) = bench.collect(PERIODS_PER_POINT).await? {
            let point = bench.judge(&window);
            if point.frequency_hz > 0.999 * END_HZ {
                break;
            }
            bench.report(point)?;
        }
        Ok(())
    }
}

fn print(point: &Point) {
    let frf = point.frf("x3").unwrap_or_default();
    let (size, lag) = (frf.norm(), -frf.arg().to_degrees());
    let (hz, status) = (point.frequency_hz, point.status);
    println!("{hz:.3} Hz: {size:.3e} m/N, lag {lag:5.1}°, {status}");
}

fn main() -> Result<()> {
    let mut spec = Spec::parse(include_str!("specs/swept-sine.toml"))?;
    let breakpoints = spec.test.breakpoints.iter_mut().flatten();
    breakpoints.for_each(|breakpoint| breakpoint.level = LEVEL_N);
    let link = spec.link(spec.open_device()?)?;

    let mut fg = Flowgraph::new();
    let mut test = SupervisedLoop::new(&link, &spec)?.procedure(Sweep);
    let updates = test.updates();
    let source = test.wire(&mut fg)?.source;
    let force = VectorSink::<f32>::new(0);
    connect!(fg, source.outputs[0] > force);
    let runtime = puresine::blocks::runtime();
    let running = runtime.start(fg)?;
    for update in updates {
        if let Update::Point(point) = update {
            print(&point);
        }
    }
    let fg = running.wait()?;
    link.fault().map_or(Ok(()), Err)?;

    // The raw force's peak in each second of the sweep shows whether it has stayed on level.
    let (force, second) = (force.get(&fg)?, spec.loop_rate_hz() as usize);
    let peak = |samples: &[f32]| samples.iter().fold(0.0, |peak, x| x.abs().max(peak));
    let seconds = force.items().rchunks(second).skip(20).take(200);
    let errors = seconds.map(|samples| (f64::from(peak(samples)) / LEVEL_N - 1.0).abs());
    let worst = errors.fold(0.0, f64::max);
    println!(
        "the force's peak has stayed within {:.2} % of its level",
        100.0 * worst
    );
    assert!(worst < 0.01);
    Ok(())
}
