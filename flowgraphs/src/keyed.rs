//! Reads specs and runs through serde, with the key of any error.

use serde::Deserializer;
use serde::de::DeserializeOwned;

/// What is wrong, and where, as in `test.levels[2]`. The key is empty at the top.
pub(crate) struct KeyedError {
    pub key: String,
    pub problem: String,
}

/// The format's type is erased. Each format would otherwise compile every table several times,
/// which is a third of this crate's machine code.
pub(crate) fn read<'de, T: DeserializeOwned>(
    format: impl Deserializer<'de>,
) -> Result<T, KeyedError> {
    let mut track = serde_path_to_error::Track::new();
    let tracked = serde_path_to_error::Deserializer::new(format, &mut track);
    let result = erased_serde::deserialize(&mut <dyn erased_serde::Deserializer>::erase(tracked));
    result.map_err(|error| {
        let text = error.to_string();
        // TOML adds a line that names the key at each table on the way out.
        let problem = text.split("\nin `").next().unwrap_or_default();
        KeyedError {
            key: track.path().to_string().trim_matches('.').into(),
            problem: problem.trim().into(),
        }
    })
}
