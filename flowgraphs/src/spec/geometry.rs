//! Where a sensor sits on a geometry.

use super::ChannelSpec;

const AXES: [&str; 6] = ["x", "y", "z", "rx", "ry", "rz"];

impl ChannelSpec {
    /// Its `direction` as universal files number it: 1 to 3 along X, Y and Z, 4 to 6 about them, and
    /// negative against them. `None` if it has none, or one that is not understood.
    pub fn direction_code(&self) -> Option<i32> {
        let text = self
            .direction
            .as_ref()?
            .trim()
            .to_lowercase()
            .replace('−', "-");
        let axis = text
            .strip_prefix(['+', '-'])
            .or(text.strip_suffix(['+', '-']))
            .unwrap_or(&text);
        let number = AXES.iter().position(|&name| name == axis.trim())? as i32 + 1;
        Some(if text.contains('-') { -number } else { number })
    }
}
