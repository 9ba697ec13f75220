//! The `puresine` command.

mod arguments;
mod commands;
mod console;
mod environment;
mod signals;
mod view;

use arguments::{Arguments, Command};
use clap::Parser;
use puresine::results::State;
use std::process::ExitCode;

/// How the command ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Exit {
    Done = 0,
    BadInput = 2,
    Aborted = 3,
    Missed = 4,
}

impl From<State> for Exit {
    fn from(state: State) -> Self {
        match state {
            State::Done => Self::Done,
            State::Missed => Self::Missed,
            _ => Self::Aborted,
        }
    }
}

fn main() -> ExitCode {
    environment::isolate();
    let outcome = match Arguments::parse().command {
        Command::Run(arguments) => commands::run(arguments),
        Command::Check(arguments) => commands::check(arguments),
        Command::Calibrate(arguments) => commands::calibrate(arguments),
        Command::Devices => commands::devices(),
        Command::Tune(arguments) => commands::tune(arguments),
        Command::Stability(arguments) => commands::stability(arguments),
        Command::Compare(arguments) => commands::compare(arguments),
        Command::Analyze(arguments) => commands::analyze(arguments),
        Command::Report(arguments) => commands::report(arguments),
        Command::Predict(arguments) => commands::predict(arguments),
        Command::Init(arguments) => commands::init(arguments),
        Command::Rehearse(arguments) => commands::rehearse(arguments),
    };
    // Whatever goes wrong once something has been driven is an outcome, never an error.
    let exit = outcome.unwrap_or_else(|error| {
        console::message(format_args!("error: {error:#}"));
        Exit::BadInput
    });
    ExitCode::from(exit as u8)
}
