/// A parameter that an algorithm or a device cannot work with.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{name} {problem}")]
#[non_exhaustive]
pub struct ParameterError {
    /// The parameter's name.
    pub name: &'static str,
    /// What is wrong with it.
    pub problem: String,
}

impl ParameterError {
    /// An error that reads `{name} {problem}`.
    pub fn new(name: &'static str, problem: impl Into<String>) -> Self {
        let problem = problem.into();
        Self { name, problem }
    }
}

pub type Checked<T = ()> = Result<T, ParameterError>;

pub fn require(name: &'static str, value: f64, holds: bool, wanted: &str) -> Checked<f64> {
    if holds && value.is_finite() {
        Ok(value)
    } else {
        Err(ParameterError::new(
            name,
            format!("must be {wanted}, not {value}"),
        ))
    }
}

pub fn finite(name: &'static str, value: f64) -> Checked<f64> {
    require(name, value, true, "finite")
}

pub fn positive(name: &'static str, value: f64) -> Checked<f64> {
    require(name, value, value > 0.0, "finite and positive")
}

pub fn not_negative(name: &'static str, value: f64) -> Checked<f64> {
    require(name, value, value >= 0.0, "finite and not negative")
}
