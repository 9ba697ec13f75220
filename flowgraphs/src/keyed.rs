//! Reads specs and runs through serde, with the key of any error.

use serde::de::DeserializeOwned;
use serde_json::Value;

/// What is wrong, and where, as in `test.levels[2]`. The key is empty at the top.
pub(crate) struct KeyedError {
    pub key: String,
    pub problem: String,
}

/// A spec's TOML comes this way too. Each format would otherwise compile every table again.
pub(crate) fn read<T: DeserializeOwned>(value: Value) -> Result<T, KeyedError> {
    serde_path_to_error::deserialize(value).map_err(|error| KeyedError {
        key: error.path().to_string().trim_matches('.').into(),
        problem: error.inner().to_string(),
    })
}
