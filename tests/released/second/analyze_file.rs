//! Records a test without harmonization, and reads the force back from the file.

use puresine::export::{self, Format};
use puresine::{AnalysisOptions, ReadOptions, Recording, Session, Spec, report};

fn main() -> puresine::Result<()> {
    let folder = std::env::temp_dir().join(format!("puresine-example-{}", std::process::id()));
    let mut spec = Spec::parse(include_str!("specs/settling.toml"))?;
    (spec.test.frequencies_hz, spec.control.harmonics) = (Some(vec![9.5]), Some(Vec::new()));
    let results = Session::new(spec).folder(&folder).record(true).run()?;
    report::run(&results).write(&folder.join("report.html"))?;
    export::write(&results, &folder, &[Format::Mat])?;

    let (point, mut window) = (&results.points[0], ReadOptions::default());
    (window.channel, window.from_s, window.to_s) =
        (Some("force".into()), point.start_s, Some(point.end_s));
    let force = Recording::open(folder.join("recording.wav"), &window)?
        .analyze(&AnalysisOptions::default())?;
    std::fs::remove_dir_all(&folder)?;

    println!(
        "{:.4} N at {:.4} Hz, with a THD of {}",
        force.amplitudes[0],
        force.frequency_hz,
        report::percent(force.thd)
    );
    assert!(
        (force.amplitudes[2] / point.signals[1].harmonics[2].amplitude - 1.0).abs() < 1e-3,
        "the file holds what was measured"
    );
    Ok(())
}
