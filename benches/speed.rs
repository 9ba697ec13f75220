//! Each benchmark's iteration is one sample of the paper's beam at 48 kHz, 64 frames per turn.

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use puresine_blocks::Complex64;
use puresine_blocks::device::{Device, DeviceInfo, Fault};
use puresine_blocks::dsp::*;
use puresine_blocks::testing::Signal;
use puresine_flowgraphs::{Bench, Procedure, Session, Spec, Step, async_trait};
use std::f64::consts::TAU;
use std::hint::black_box;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

const RATE: f64 = 48_000.0;
const HZ: f64 = 9.5;
const TURN: usize = 64;
const CUTOFF: f64 = 5.592;

fn beam(order: usize, responses: usize) -> Spec {
    let mut spec = Spec::parse(include_str!("../examples/specs/beam.toml")).unwrap();
    (spec.device.sample_rate_hz, spec.device.latency_ms) = (RATE, Some(1e3 * TURN as f64 / RATE));
    (spec.control.harmonics, spec.test.report_harmonics) =
        (Some((2..=order).collect()), Some(order));
    (spec.control.kp, spec.control.ki) = (Some(0.1), Some(0.4));
    spec.responses.resize(responses, spec.responses[0].clone());
    spec.responses
        .iter_mut()
        .zip(1..)
        .for_each(|(response, n)| response.name = Some(format!("x{n}")));
    spec
}

fn estimator(criterion: &mut Criterion) {
    let samples = Signal::new(RATE, HZ)
        .harmonic(1, 2.0, 0.0)
        .harmonic(3, 0.5, 30.0)
        .samples(4096);
    let timed = |count: u64, step: &mut dyn FnMut(&[f32])| {
        let start = Instant::now();
        (0..count as usize)
            .step_by(samples.len())
            .for_each(|done| step(&samples[..samples.len().min(count as usize - done)]));
        start.elapsed()
    };
    let order = black_box(7);
    let mut group = criterion.benchmark_group("estimator");
    let (mut coefficients, mut basis, mut angle) = (
        vec![Complex64::ZERO; order + 1],
        vec![Complex64::ONE; order + 1],
        0.0,
    );
    let mut plain = |samples: &[f32]| {
        for &sample in samples {
            angle = if angle > TAU { angle - TAU } else { angle } + TAU * HZ / RATE;
            (1..=order).for_each(|h| basis[h] = Complex64::cis(h as f64 * angle));
            let error = f64::from(sample)
                - coefficients
                    .iter()
                    .zip(&basis)
                    .map(|(value, basis)| (value * basis).re)
                    .sum::<f64>();
            coefficients
                .iter_mut()
                .zip(&basis)
                .for_each(|(value, basis)| *value += basis.conj() * (2.0 * CUTOFF / RATE * error));
        }
        black_box(&coefficients);
    };
    group.bench_function("a sine and cosine each", |bencher| {
        bencher.iter_custom(|count| timed(count, &mut plain))
    });
    // The oscillator is timed too, since the plain form makes its own phasors.
    let (mut nco, mut lms) = (
        Nco::new(RATE, HZ).unwrap(),
        Lms::from_cutoff(RATE, order, CUTOFF).unwrap(),
    );
    let mut ours = |samples: &[f32]| {
        for &sample in samples {
            lms.step(sample.into(), &nco.step(0.0));
        }
        black_box(&lms);
    };
    group.bench_function("one phasor", |bencher| {
        bencher.iter_custom(|count| timed(count, &mut ours))
    });
}

/// Times so many samples of a running session, without its loop check and its start.
struct Timed(u64, Sender<Duration>);

#[async_trait]
impl Procedure for Timed {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        bench.go_to(Step::new(HZ, 2.0)).await?;
        let (start, periods) = (Instant::now(), (self.0 as f64 * HZ / RATE).max(40.0));
        bench.wait(periods).await?;
        self.1
            .send(start.elapsed().mul_f64(self.0 as f64 * HZ / RATE / periods))
            .unwrap();
        Ok(())
    }
}

/// The same loop with no gain given, so under the modal controller, with 30 controlled harmonics.
fn chosen() -> Spec {
    let mut spec = beam(31, 1);
    (
        spec.control.kp,
        spec.control.ki,
        spec.control.level_ki,
        spec.control.cutoff_rad_per_s,
    ) = (None, None, None, None);
    spec
}

/// A beam of twelve modes with eight accelerometers, under the model's law.
fn crowded() -> Spec {
    let hz: Vec<f64> = (0..12).map(|i| 8.0 * 1.22_f64.powi(i)).collect();
    let shape = |at: usize| Vec::from_iter((1..=12).map(|mode| (0.37 * (mode * at) as f64).sin()));
    let mut spec = beam(7, 8);
    spec.control = Default::default();
    spec.test.frequencies_hz = Some(vec![HZ, hz[11]]);
    let structure = spec.device.structure.as_mut().unwrap();
    structure.damping_ratios = vec![0.01; hz.len()];
    structure.frequencies_hz = hz;
    structure.nonlinearities.clear();
    structure.drive_point = Some("x9".into());
    structure.shapes = (1..=9).map(|at| (format!("x{at}"), shape(at))).collect();
    for response in &mut spec.responses {
        response.at = response.name.clone();
    }
    spec
}

fn flowgraph(session: Session, samples: u64) -> Duration {
    let (sender, time) = mpsc::channel();
    let results = session.procedure(Timed(samples, sender)).run().unwrap();
    time.recv().expect(&results.run.outcome.message)
}

/// The same rig, algorithms and fit, with no framework between them.
fn fused(samples: u64) -> Duration {
    let order = black_box(7);
    let (mut rig, mut nco) = (
        beam(order, 1).open_device().unwrap(),
        Nco::new(RATE, HZ).unwrap(),
    );
    let (mut lms, mut level) = (
        Lms::from_cutoff(RATE, order, CUTOFF).unwrap(),
        LevelPi::new(RATE, 2.0, 0.1, 9.9).unwrap(),
    );
    let mut pi = HarmonicPi::new(RATE, order, &Vec::from_iter(2..=order), 9.9)
        .unwrap()
        .with_gains(0.1, 0.4)
        .unwrap();
    let (mut series, mut limiter) = (
        Series::new(RATE, order).unwrap(),
        Limiter::new(RATE, 10.0, 0.1).unwrap(),
    );
    let (mut fit, mut coefficients) = (
        HarmonicFit::new(order, 3).unwrap(),
        vec![Complex64::ZERO; order + 1],
    );
    let (mut frames, mut drive, mut played) =
        ([0.0; 2 * TURN], [0.0; TURN], [Phase::default(); TURN]);
    let (mut phases, mut signals) = ([Phase::default(); 4 * TURN], [[0.0_f32; 4 * TURN]; 3]);
    let start = Instant::now();
    for turn in 0..samples as usize / TURN {
        assert_eq!(rig.read(&mut frames), Ok(TURN));
        for (i, frame) in frames.chunks_exact(2).enumerate() {
            let at = turn % 4 * TURN + i;
            (phases[at], signals[0][at], signals[1][at], signals[2][at]) =
                (played[i], drive[i], frame[0], frame[1]);
            let estimates = lms.step(frame[0].into(), &played[i]);
            pi.step(estimates, level.step(estimates[1]), &mut coefficients);
            played[i] = nco.step(0.0);
            drive[i] = limiter.step(series.step(&coefficients, &played[i]) as f32);
        }
        rig.write(&drive, HZ).unwrap();
        if turn % 4 == 3 {
            fit.add(&phases, &signals);
        }
    }
    black_box(fit.solve());
    start.elapsed()
}

fn whole_loop(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("loop");
    group.bench_function("fused", |bencher| bencher.iter_custom(fused));
    group.bench_function("30 harmonics, no gain given", |bencher| {
        bencher.iter_custom(|samples| flowgraph(Session::new(chosen()), samples))
    });
    group.bench_function("12 modes, 8 responses", |bencher| {
        bencher.iter_custom(|samples| flowgraph(Session::new(crowded()), samples))
    });
    let sizes = [
        (7, 1),
        (2, 1),
        (4, 1),
        (8, 1),
        (16, 1),
        (24, 1),
        (32, 1),
        (7, 2),
        (7, 4),
        (7, 8),
        (7, 16),
    ];
    for (order, responses) in sizes {
        let id = BenchmarkId::new("flowgraph", format!("H {order}, responses {responses}"));
        group.bench_function(id, |bencher| {
            bencher.iter_custom(|samples| flowgraph(Session::new(beam(order, responses)), samples))
        });
    }
}

/// A shared machine's speed wanders between two benchmarks, so these two take turns.
fn overhead(_: &mut Criterion) {
    const SAMPLES: u64 = 1 << 19;
    let ratio = |_| {
        let (before, graph) = (
            fused(SAMPLES / 2),
            flowgraph(Session::new(beam(7, 1)), SAMPLES),
        );
        graph.div_duration_f64(before + fused(SAMPLES / 2))
    };
    let mut ratios: Vec<f64> = (0..41).map(ratio).collect();
    ratios.sort_by(f64::total_cmp);
    println!(
        "loop/flowgraph over fused: median {:.2}, quartiles {:.2} and {:.2}\n",
        ratios[20], ratios[10], ratios[30]
    );
}

/// Reports the time from each read of a device to the write that answers it.
struct Stopwatch {
    rig: Box<dyn Device>,
    read_at: Option<Instant>,
    turns: Vec<Duration>,
}

impl Device for Stopwatch {
    fn info(&self) -> DeviceInfo {
        self.rig.info()
    }

    fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
        self.read_at.get_or_insert_with(Instant::now);
        self.rig.read(frames)
    }

    fn write(&mut self, drive: &[f32], frequency_hz: f64) -> Result<(), Fault> {
        self.turns.extend(
            self.read_at
                .take()
                .filter(|_| frequency_hz > 0.0)
                .map(|start| start.elapsed()),
        );
        self.rig.write(drive, frequency_hz)
    }

    fn stop(&mut self) {
        self.turns.sort();
        let [median, rare] =
            [0.5, 0.999].map(|share| self.turns[(share * self.turns.len() as f64) as usize]);
        println!(
            "turn: median {median:?}, 99.9th percentile {rare:?}, of {} turns\n",
            self.turns.len()
        );
    }
}

fn turns(_: &mut Criterion) {
    let rig = beam(7, 1).open_device().unwrap();
    flowgraph(
        Session::new(beam(7, 1)).device(Box::new(Stopwatch {
            rig,
            read_at: None,
            turns: Vec::with_capacity(1 << 20),
        })),
        30_000_000,
    );
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(1500)).measurement_time(Duration::from_secs(3));
    targets = estimator, whole_loop, overhead, turns
}
criterion_main!(benches);
