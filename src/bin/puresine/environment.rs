//! Keeps the command's surroundings from mattering to FutureSDR.

use std::env;
use std::path::Path;

/// A variable outranks any `config.toml` in the working directory, which may be another program's.
const SETTINGS: [(&str, &str); 8] = [
    ("FUTURESDR_QUEUE_SIZE", "8192"),
    ("FUTURESDR_BUFFER_SIZE", "32768"),
    ("FUTURESDR_STACK_SIZE", "16777216"),
    ("FUTURESDR_SLAB_RESERVED", "0"),
    ("FUTURESDR_LOG_LEVEL", "warn"),
    ("FUTURESDR_CTRLPORT_ENABLE", "false"),
    ("FUTURESDR_CTRLPORT_BIND", "127.0.0.1:1337"),
    ("FUTURESDR_FRONTEND_PATH", "/nonexistent"),
];
/// Where FutureSDR's buffers go if the temporary folder cannot hold them.
const SPARE_FOLDERS: [&str; 4] = ["/dev/shm", "/tmp", "/var/tmp", "."];

fn is_writable(folder: &Path) -> bool {
    let file = folder.join(format!("puresine-{}", std::process::id()));
    std::fs::File::create_new(&file)
        .and_then(|_| std::fs::remove_file(&file))
        .is_ok()
}

/// To be called first in `main`, while there is one thread.
pub fn isolate() {
    let spare = (!is_writable(&env::temp_dir())).then(|| {
        SPARE_FOLDERS
            .into_iter()
            .find(|folder| is_writable(folder.as_ref()))
    });
    let unset = SETTINGS
        .into_iter()
        .filter(|setting| env::var_os(setting.0).is_none());
    for (name, value) in unset.chain(spare.flatten().map(|folder| ("TMPDIR", folder))) {
        // SAFETY: no other thread exists yet that could read the environment meanwhile.
        #[allow(unsafe_code)]
        unsafe {
            env::set_var(name, value)
        };
    }
}
