use super::element::Element;
use super::equations::Equations;
use super::multistep::{Drive, FINE_ANGLE, Multistep};
use super::vector::{dot, filled, step};
use crate::dsp::internal::{Checked, require, vectorized};
use nalgebra::{DMatrix, DVector};

/// The largest step, in radians of the stiffest motion. It errs by 1e-6 in frequency.
const MAX_ANGLE: f64 = 0.1;
const MAX_SUBSTEPS: usize = 4096;
/// The samples through which the drive is interpolated.
const NODES: usize = 6;
/// Up to this size, zeros fill the columns up, so that the loop over them unrolls.
const UNROLLED: usize = 6;
/// The factor at which a drift ends, up or down.
const MOST_DRIFT: f64 = 2.0;

pub(super) trait Integrate: Send {
    /// The samples by which the readings trail the drive.
    fn look_ahead(&self) -> usize;

    /// Appends each sensor's reading for each sample. A model that runs away reads NaN.
    fn run(&mut self, volts: &[f64], readings: &mut Vec<f64>);
}

/// An integrator that looks at most `spare` samples ahead.
pub(super) fn build(
    equations: &Equations,
    sample_rate_hz: f64,
    spare: usize,
) -> Checked<Box<dyn Integrate>> {
    // Fixed sizes keep the state in registers. Coordinates that are left over stay zero.
    macro_rules! sized {
        ($($size:literal)*) => {
            match equations.input.len() {
                $(size if size <= $size => Ok(Box::new(RungeKutta::<$size>::new(equations, sample_rate_hz, spare)?)),)*
                size => Err(crate::ParameterError::new("modes", format!("must be at most 258 with the armature and the coil, not {size}"))),
            }
        };
    }
    sized!(2 4 6 8 16 64 258)
}

/// A nonlinear element where it acts.
struct Placed<const N: usize> {
    element: Element,
    shape: [f64; N],
    reaction: [f64; N],
    /// Turns its tangent stiffness into a squared angle per sample.
    stiffening: f64,
}

#[inline(always)]
fn slide_to<const N: usize>(elements: &mut [Placed<N>], x: &[f64; N]) {
    for placed in elements {
        placed.element.slide_to(dot(&placed.shape, x));
    }
}

/// Modal frequencies that change in proportion to the time.
struct Drift<const N: usize> {
    per_sample: f64,
    /// The factor on the frequencies.
    factor: f64,
    /// The modes' own part of each column.
    columns: Vec<[[f64; N]; 2]>,
}

impl<const N: usize> Drift<N> {
    /// Moves `columns` on by a sample. Stiffness goes with the factor's square, and damping with the factor.
    fn advance(&mut self, columns: &mut [[[f64; N]; 2]]) {
        let before = self.factor;
        self.factor = (before + self.per_sample).clamp(1.0 / MOST_DRIFT, MOST_DRIFT);
        let change = self.factor - before;
        for ([stiffness, damping], own) in columns.iter_mut().zip(&self.columns) {
            *stiffness = step(stiffness, change * (self.factor + before), &own[0]);
            *damping = step(damping, change, &own[1]);
        }
    }
}

struct RungeKutta<const N: usize> {
    /// One column of stiffness and one of damping a coordinate.
    columns: Vec<[[f64; N]; 2]>,
    drift: Option<Drift<N>>,
    input: [f64; N],
    gain: f64,
    crossover: f64,
    elements: Vec<Placed<N>>,
    readouts: Vec<([[f64; N]; 3], f64)>,
    sample_s: f64,
    /// The squared angle that the stiffest linear motion turns in a sample.
    linear_angle_squared: f64,
    look_ahead: usize,
    /// The interpolation's weights at the middle and the end of each substep.
    weights: Vec<[[f64; NODES]; 2]>,
    volts: [f64; NODES],
    /// Displacements, velocities and accelerations.
    state: [[f64; N]; 3],
    /// `None` once a sample has been too long a step for it.
    multistep: Option<Multistep<N>>,
}

impl<const N: usize> RungeKutta<N> {
    fn new(equations: &Equations, sample_rate_hz: f64, spare: usize) -> Checked<Self> {
        let array =
            |values: &DVector<f64>| std::array::from_fn(|i| values.get(i).copied().unwrap_or(0.0));
        let column = |matrix: &DMatrix<f64>, j| array(&matrix.column(j).into_owned());
        let sample_s = 1.0 / sample_rate_hz;
        // No eigenvalue is larger than a matrix's norm.
        let rate = equations
            .stiffness
            .norm()
            .sqrt()
            .max(equations.damping.norm());
        let lowest = rate / MAX_ANGLE / (MAX_SUBSTEPS / 4) as f64;
        require(
            "sample_rate_hz",
            sample_rate_hz,
            sample_rate_hz >= lowest,
            &format!("at least {lowest:.0} for so stiff a model"),
        )?;
        let place = |(element, shape, reaction): &(Element, DVector<f64>, DVector<f64>)| Placed {
            element: *element,
            shape: array(shape),
            reaction: array(reaction),
            stiffening: shape.dot(reaction).abs() * sample_s * sample_s,
        };
        let mut columns: Vec<_> = (0..equations.input.len())
            .map(|j| [&equations.stiffness, &equations.damping].map(|matrix| column(matrix, j)))
            .collect();
        if N <= UNROLLED {
            columns.resize(N, [[0.0; N]; 2]);
        }
        Ok(Self {
            columns,
            drift: (equations.drift_per_s != 0.0).then(|| Drift {
                per_sample: equations.drift_per_s * sample_s,
                factor: 1.0,
                columns: (0..equations.input.len())
                    .map(|j| equations.modal.each_ref().map(|matrix| column(matrix, j)))
                    .collect(),
            }),
            input: array(&equations.input),
            gain: equations.gain,
            crossover: equations.crossover,
            elements: equations.elements.iter().map(place).collect(),
            readouts: equations
                .readouts
                .iter()
                .map(|readout| (readout.weights.each_ref().map(array), readout.through))
                .collect(),
            sample_s,
            linear_angle_squared: (rate * sample_s).powi(2),
            // Centred interpolation is four times as accurate, which matters only at low rates.
            look_ahead: if rate * sample_s > MAX_ANGLE {
                spare.min(NODES / 2 - 1)
            } else {
                0
            },
            // All at once, since a rig may run in an audio callback.
            weights: Vec::with_capacity(MAX_SUBSTEPS),
            volts: [0.0; NODES],
            state: [[0.0; N]; 3],
            multistep: Some(Multistep::AT_REST),
        })
    }

    /// It acts between the samples, so that crossover does not alias.
    #[inline(always)]
    fn amplify(&self, volts: f64) -> f64 {
        let output = self.gain * volts;
        if self.crossover > 0.0 {
            output - self.crossover * (output / (2.0 * self.crossover)).tanh()
        } else {
            output
        }
    }

    #[inline(always)]
    fn acceleration(&self, x: &[f64; N], v: &[f64; N], volts: f64) -> [f64; N] {
        let mut sum = filled(|i| self.input[i] * volts);
        let columns = if N <= UNROLLED {
            &self.columns[..N]
        } else {
            &self.columns
        };
        for (([stiffness, damping], &x), &v) in columns.iter().zip(x).zip(v) {
            sum = filled(|i| sum[i] + (stiffness[i] * x + damping[i] * v));
        }
        for Placed {
            element,
            shape,
            reaction,
            ..
        } in &self.elements
        {
            sum = step(&sum, element.force(dot(shape, x)), reaction);
        }
        sum
    }

    /// The squared angle that the stiffest motion turns in a sample, at these displacements.
    #[inline(always)]
    fn angle_squared(&self, x: &[f64; N]) -> f64 {
        let stiffening = |placed: &Placed<N>| {
            placed.stiffening * placed.element.stiffness_bound(dot(&placed.shape, x))
        };
        self.linear_angle_squared + self.elements.iter().map(stiffening).sum::<f64>()
    }

    /// Makes `weights` fit the number of substeps that the present stiffness needs.
    fn choose_substeps(&mut self, x: &[f64; N]) -> bool {
        let needed_squared = self.angle_squared(x) / (MAX_ANGLE * MAX_ANGLE);
        // The count never falls: a step that changed within each period would make harmonics.
        if needed_squared <= self.weights.len().pow(2) as f64 {
            return true;
        }
        if needed_squared.is_nan() || needed_squared > MAX_SUBSTEPS.pow(2) as f64 {
            return false;
        }
        let substeps = needed_squared.sqrt().ceil();
        let start = (NODES - 2 - self.look_ahead) as f64;
        let at = |substep: f64| lagrange(start + substep / substeps);
        self.weights.clear();
        self.weights
            .extend((0..substeps as usize).map(|i| [at(i as f64 + 0.5), at(i as f64 + 1.0)]));
        true
    }

    /// Runs the multistep method for as long as it may, and returns the samples that are left.
    #[inline(always)]
    fn run_finely<'a>(&mut self, volts: &'a [f64], readings: &mut Vec<f64>) -> &'a [f64] {
        let Some(mut past) = self.multistep.take() else {
            return volts;
        };
        let ([mut x, mut v, mut a], mut nodes) = (self.state, self.volts);
        let (h, input) = (self.sample_s, self.input);
        let (halfway, mut rest) = (lagrange(NODES as f64 - 1.5), volts);
        while let [sample, later @ ..] = rest
            && self.angle_squared(&x) <= FINE_ANGLE * FINE_ANGLE
        {
            nodes = filled(|i| *nodes.get(i + 1).unwrap_or(sample));
            if let Some(drift) = &mut self.drift {
                drift.advance(&mut self.columns);
            }
            let (middle, end) = (self.amplify(dot(&halfway, &nodes)), self.amplify(*sample));
            let input = &input;
            [x, v] = past.advance(&x, &v, Drive { input, middle, end }, h);
            slide_to(&mut self.elements, &x);
            let undriven = self.acceleration(&x, &v, 0.0);
            past.push(undriven, end);
            a = step(&undriven, end, input);
            self.read(&[x, v, a], end, readings);
            rest = later;
        }
        self.state = [x, v, a];
        self.volts = nodes;
        self.multistep = Some(past).filter(|_| rest.is_empty());
        rest
    }

    #[inline(always)]
    fn read(&self, [x, v, a]: &[[f64; N]; 3], volts: f64, readings: &mut Vec<f64>) {
        for ([of_x, of_v, of_a], through) in &self.readouts {
            let terms: [f64; N] = filled(|i| of_x[i] * x[i] + of_v[i] * v[i] + of_a[i] * a[i]);
            readings.push(terms.iter().sum::<f64>() + through * volts);
        }
    }
}

impl<const N: usize> Integrate for RungeKutta<N> {
    fn look_ahead(&self) -> usize {
        self.look_ahead
    }

    fn run(&mut self, volts: &[f64], readings: &mut Vec<f64>) {
        let volts = vectorized(
            #[inline(always)]
            || self.run_finely(volts, readings),
        );
        let ([mut x, mut v, mut a], mut nodes) = (self.state, self.volts);
        for &sample in volts {
            nodes = filled(|i| nodes.get(i + 1).copied().unwrap_or(sample));
            if let Some(drift) = &mut self.drift {
                drift.advance(&mut self.columns);
            }
            if !self.choose_substeps(&x) {
                x = [f64::NAN; N];
                readings.extend(self.readouts.iter().map(|_| f64::NAN));
                continue;
            }
            let h = self.sample_s / self.weights.len() as f64;
            for [middle, end] in &self.weights {
                let (middle, end) = (
                    self.amplify(dot(middle, &nodes)),
                    self.amplify(dot(end, &nodes)),
                );
                let v2 = step(&v, h / 2.0, &a);
                let a2 = self.acceleration(&step(&x, h / 2.0, &v), &v2, middle);
                let v3 = step(&v, h / 2.0, &a2);
                let a3 = self.acceleration(&step(&x, h / 2.0, &v2), &v3, middle);
                let v4 = step(&v, h, &a3);
                let a4 = self.acceleration(&step(&x, h, &v3), &v4, end);
                x = filled(|i| x[i] + h / 6.0 * (v[i] + 2.0 * (v2[i] + v3[i]) + v4[i]));
                v = filled(|i| v[i] + h / 6.0 * (a[i] + 2.0 * (a2[i] + a3[i]) + a4[i]));
                slide_to(&mut self.elements, &x);
                a = self.acceleration(&x, &v, end);
            }
            let now = self.amplify(nodes[NODES - 1 - self.look_ahead]);
            self.read(&[x, v, a], now, readings);
        }
        (self.state, self.volts) = ([x, v, a], nodes);
    }
}

/// The weights that interpolate samples at 0, 1, 2, … to `position`.
fn lagrange(position: f64) -> [f64; NODES] {
    let factor =
        |node: usize, other: usize| (position - other as f64) / (node as f64 - other as f64);
    std::array::from_fn(|node| {
        (0..NODES)
            .filter(|&other| other != node)
            .map(|other| factor(node, other))
            .product()
    })
}
