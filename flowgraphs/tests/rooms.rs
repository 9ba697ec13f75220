//! The rooms import one way, and the shipped parts need only the public API: they are compiled
//! here once more, outside their crate.
#![allow(dead_code, unused_imports, reason = "nothing here runs a session")]

#[path = "../src/control/mod.rs"]
mod control;
#[path = "../src/monitors/mod.rs"]
mod monitors;
#[path = "../src/procedures/mod.rs"]
mod procedures;

mod public {
    pub use puresine_flowgraphs::parts::*;
    pub use puresine_flowgraphs::{
        Bench, FrequencyResponse, Gains, LoopCheck, Procedure, Segment, Step, Window, results, spec,
    };
}
use public::{
    self as bench, self as gains, self as loop_check, self as measurement, self as rig_model,
    self as state,
};
use public::{results, spec};
use std::path::{Path, PathBuf};

/// The same helpers, for the monitors as they are compiled here.
mod testing {
    pub use puresine_flowgraphs::testing::{fundamentals, holding, segment, steady};

    pub fn first_fault(
        monitor: &mut dyn crate::monitors::Monitor,
        state: &crate::state::LoopState,
        segments: Vec<crate::public::Segment>,
    ) -> Option<(usize, puresine_blocks::device::FaultKind)> {
        segments.iter().enumerate().find_map(|(i, segment)| {
            Some((
                i,
                monitor
                    .watch(segment, state, &mut Default::default())
                    .err()?
                    .kind,
            ))
        })
    }
}

/// Each may use only those before it.
const ROOMS: &str = "text spec results rig_model loop_check calibration stability gains measurement state monitors control testing operator bench procedures graph session";

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.into()],
    }
}

#[test]
fn imports_run_one_way() {
    let (root, rooms) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
        Vec::from_iter(ROOMS.split(' ')),
    );
    for file in sources(&root)
        .into_iter()
        .filter(|file| !file.ends_with("lib.rs"))
    {
        let room = Path::new(file.strip_prefix(&root).unwrap().iter().next().unwrap())
            .file_stem()
            .unwrap();
        let below = &rooms[..=rooms
            .iter()
            .position(|name| room == *name)
            .expect("a room in the list")];
        let text = std::fs::read_to_string(&file).unwrap();
        let code = text
            .lines()
            .take_while(|line| *line != "#[cfg(test)]")
            .filter(|line| !line.trim().starts_with("//"));
        for path in code.flat_map(|line| line.split("crate::").skip(1)) {
            let used = path
                .split([':', ';', ')'])
                .next()
                .unwrap()
                .replace("shipped", "procedures");
            assert!(
                below.contains(&used.as_str())
                    && (room, used.as_str()) != ("control".as_ref(), "monitors"),
                "{} uses {used}",
                file.display()
            );
        }
    }
}
