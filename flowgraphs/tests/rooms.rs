//! The rooms import one way.

use std::path::{Path, PathBuf};

/// Each may use only those before it.
const ROOMS: &str = "text keyed fourier spec results rig_model loop_check calibration stability gains measurement state monitors control testing operator bench procedures graph session";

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
