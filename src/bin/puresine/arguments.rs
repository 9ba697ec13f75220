//! The command line.

use clap::{Args, Parser, Subcommand, ValueEnum};
use puresine::Decimal;
use puresine::export::Format;
use std::net::SocketAddr;
use std::path::PathBuf;

const EXIT_STATUS: &str = "Exit status: 0 done; 2 bad input, nothing driven; 3 aborted; 4 finished, but a point missed its tolerance.";

/// Keeps a shaker's force or base acceleration a pure sine while the structure goes nonlinear.
#[derive(Parser)]
#[command(version, after_help = EXIT_STATUS)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Write a commented spec to start from
    Init(Init),
    /// List audio, SoapySDR and NI devices, with their channels and rates
    Devices,
    /// Measure the loop's latency, polarity, gain and noise, at a low level
    Check(Check),
    /// With the output wired to the inputs, measure each input's range, delay and coupling
    Calibrate(Check),
    /// Run a test
    Run(Run),
    /// Tune the gains by the paper's procedure, and write the spec back with them
    Tune(Tune),
    /// Apply the paper's stability criterion to a virtual rig's model
    Stability(Stability),
    /// Run a stepped sine with feedback and with the iterative method, and compare them
    Compare(Compare),
    /// Find a recording's fundamental, harmonics and distortion
    Analyze(Analyze),
    /// Write the report of a run again, or one that overlays several
    Report(Report),
    /// From a backbone, work out the frequency response at a constant level
    Predict(Predict),
    /// Play a virtual rig as a JACK client, to rehearse a test without a shaker
    Rehearse(Rehearse),
}

#[derive(Args)]
pub struct Init {
    /// The kind of device
    #[arg(value_enum, default_value = "virtual")]
    pub kind: Template,
    /// The file to write; without it, standard output
    #[arg(long, value_name = "SPEC")]
    pub out: Option<PathBuf>,
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Template {
    /// A simulated shaker and structure
    Virtual,
    /// A sound card
    #[value(alias = "soundcard")]
    Audio,
    /// An SDR converter
    #[value(alias = "sdr")]
    Soapy,
    /// An NI card or chassis
    #[value(alias = "ni")]
    Daqmx,
}

#[derive(Args)]
pub struct Check {
    /// The test's spec
    pub spec: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Run {
    /// The test's spec
    pub spec: PathBuf,
    /// The folder for the results
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// Also write every sample to recording.wav
    #[arg(long)]
    pub record: bool,
    /// Also write spectra.uff or results.mat
    #[arg(long, value_enum, value_delimiter = ',', value_name = "FORMAT")]
    pub export: Vec<Format>,
    /// Replace earlier results in the folder
    #[arg(long)]
    pub force: bool,
    /// Go on with the aborted test in the folder, and keep its points
    #[arg(long, conflicts_with = "force")]
    pub resume: bool,
    /// Print plain lines, even on a terminal
    #[arg(long)]
    pub plain: bool,
    /// Open FutureSDR's control port, which has no authentication, such as 127.0.0.1:1337
    #[arg(long, value_name = "ADDRESS")]
    pub control_port: Option<SocketAddr>,
}

#[derive(Args)]
pub struct Tune {
    /// The test's spec
    pub spec: PathBuf,
    /// The spec to write; its plots go beside it, with the extension .html
    #[arg(long, value_name = "TUNED_SPEC")]
    pub out: PathBuf,
    /// Replace the files if they exist
    #[arg(long)]
    pub force: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Stability {
    /// A spec with a virtual rig
    pub spec: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Also write the plots, as a page and as SVG files beside it
    #[arg(long, value_name = "FILE.html")]
    pub out: Option<PathBuf>,
    /// Replace the page if it exists
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Compare {
    /// A stepped sine's spec
    pub spec: PathBuf,
    /// The highest controlled harmonics, H, to try
    #[arg(long, value_delimiter = ',', default_value = "4,7", value_parser = clap::value_parser!(u8).range(2..=64))]
    pub orders: Vec<u8>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Analyze {
    /// WAV, CSV, TSV, LabVIEW LVM or TDMS, UFF 58 or 58b, or MAT
    pub file: PathBuf,
    /// The channel's name, or its number from 1; not needed where there is only one
    #[arg(long, value_name = "NAME")]
    pub channel: Option<String>,
    /// The sample rate, where the file has none or a wrong one
    #[arg(long, value_name = "HZ", value_parser = positive)]
    pub rate: Option<f64>,
    /// About where the fundamental is, where the one found is not the one meant
    #[arg(long, value_name = "HZ", value_parser = positive)]
    pub frequency: Option<f64>,
    /// The highest harmonic to fit
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..=64))]
    pub harmonics: u8,
    /// The distortion aimed at, as a share of the fundamental, for the choice of cutoff
    #[arg(long, default_value_t = 0.001, value_parser = positive)]
    pub tolerance: f64,
    /// Skip the samples before this time, counted from the first
    #[arg(long, value_name = "SECONDS", default_value_t = 0.0)]
    pub from: f64,
    /// Skip the samples from this time on
    #[arg(long, value_name = "SECONDS", value_parser = positive)]
    pub to: Option<f64>,
    /// The decimal mark, where a table's numbers do not show it
    #[arg(long, value_enum)]
    pub decimal: Option<Decimal>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Report {
    /// Result folders
    #[arg(required = true, value_name = "DIR", num_args = 1..=12)]
    pub folders: Vec<PathBuf>,
    /// The page to write [default: DIR/report.html for one folder, comparison.html for several]
    #[arg(long, value_name = "FILE.html")]
    pub out: Option<PathBuf>,
    /// Also write spectra.uff or results.mat into each folder
    #[arg(long, value_enum, value_delimiter = ',', value_name = "FORMAT")]
    pub export: Vec<Format>,
    /// Replace the page if it exists
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Predict {
    /// The result folder of a backbone or a ring-down
    #[arg(value_name = "DIR")]
    pub folder: PathBuf,
    /// The excitation's peak, in SI units or with a unit, such as "0.5 g"
    #[arg(long, value_name = "X", allow_hyphen_values = true)]
    pub level: String,
    /// The table to write; without it, standard output
    #[arg(long, value_name = "FILE.csv")]
    pub out: Option<PathBuf>,
    /// Replace the table if it exists
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Rehearse {
    /// A virtual rig's spec, with full scales; without it, the paper's beam eight times as fast
    pub spec: Option<PathBuf>,
    /// The time that each line of the log covers
    #[arg(long, value_name = "SECONDS", default_value_t = 1.0, value_parser = positive)]
    pub interval: f64,
}

fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|value: &f64| value.is_finite() && *value > 0.0)
        .ok_or("must be a finite, positive number")
}
