//! Shows a running test: a live view on a terminal, and plain lines anywhere else.
//!
//! It runs on threads of its own and only reads telemetry, so it cannot disturb the loop.

mod curve;
mod lines;
mod screen;
mod terminal;

use crate::{console, signals};
use puresine::{Remote, Spec, Update};
use screen::Screen;
use std::io::IsTerminal;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use terminal::Terminal;

const FRAME: Duration = Duration::from_millis(100);
const PLAIN_INTERVAL: Duration = Duration::from_secs(2);

pub struct View {
    updates: Sender<Option<Update>>,
    thread: JoinHandle<()>,
}

impl View {
    /// With `print_points`, each point goes to standard output: at once, or after a live view.
    pub fn start(spec: &Spec, remote: Remote, allow_live: bool, print_points: bool) -> Self {
        let is_terminal = std::io::stdout().is_terminal() && std::io::stderr().is_terminal();
        let live = allow_live && is_terminal && std::env::var("TERM").as_deref() != Ok("dumb");
        // Opened here, so that a job in the background is stopped before it drives anything.
        let terminal = live.then(|| Terminal::open(remote.clone()).ok()).flatten();
        let (updates, news) = mpsc::channel();
        let mut display = Display {
            screen: Screen::new(spec),
            remote,
            terminal,
            print_points,
            printed: 0,
            postponed: Vec::new(),
        };
        Self {
            updates,
            thread: std::thread::spawn(move || display.run(&news)),
        }
    }

    pub fn observer(&self) -> impl FnMut(&Update) + Send + use<> {
        let updates = self.updates.clone();
        move |update| drop(updates.send(Some(update.clone())))
    }

    /// Restores the terminal, and prints what is left.
    pub fn finish(self) {
        let _ = self.updates.send(None);
        let _ = self.thread.join();
    }
}

enum Line {
    Result(String),
    Message(String),
}

impl Line {
    fn print(&self) -> bool {
        match self {
            Self::Result(text) => console::result(text),
            Self::Message(text) => console::message(text),
        }
    }
}

struct Display {
    screen: Screen,
    remote: Remote,
    terminal: Option<Terminal>,
    print_points: bool,
    printed: usize,
    postponed: Vec<Line>,
}

impl Display {
    fn run(&mut self, news: &Receiver<Option<Update>>) {
        let interval = if self.terminal.is_some() {
            FRAME
        } else {
            PLAIN_INTERVAL
        };
        let mut due = Instant::now()
            + if self.terminal.is_some() {
                Duration::ZERO
            } else {
                interval
            };
        let mut has_stopped = false;
        loop {
            let mut shown = match news.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(Some(Update::Learned(_))) => true,
                Ok(Some(update)) if self.terminal.is_some() => {
                    self.screen.log(lines::summary(&update));
                    if let Update::Point(point) = &update {
                        self.screen.curve.add(point);
                    }
                    let lines = self.lines(&update);
                    self.postponed.extend(lines);
                    true
                }
                Ok(Some(update)) => self.lines(&update).iter().all(Line::print),
                Ok(None) | Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => true,
            };
            if Instant::now() >= due {
                shown &= self.refresh();
                due = Instant::now() + interval;
            }
            // A second stop would cut the wind-down short.
            if !shown && !std::mem::replace(&mut has_stopped, true) {
                self.remote
                    .stop(signals::interrupted("the closing of the terminal or pipe"));
            }
        }
        self.terminal = None;
        self.postponed.iter().for_each(|line| _ = line.print());
    }

    fn refresh(&mut self) -> bool {
        self.screen.advance(&self.remote);
        match &mut self.terminal {
            Some(terminal) => terminal.draw(|frame| self.screen.draw(frame)),
            None => console::message(self.screen.progress_line()),
        }
    }

    fn lines(&mut self, update: &Update) -> Vec<Line> {
        match update {
            Update::Point(point) if self.print_points => {
                self.printed += 1;
                (self.printed == 1)
                    .then(|| lines::header(point))
                    .into_iter()
                    .chain([lines::row(point)])
                    .map(Line::Result)
                    .collect()
            }
            Update::Point(_) => Vec::new(),
            other => vec![Line::Message(lines::summary(other))],
        }
    }
}
