//! The times of one turn of the law.

#[derive(Debug, Clone, Copy)]
pub(super) struct Timing {
    pub now_s: f64,
    /// When the drive was played that the present reading shows.
    pub shown_s: f64,
    /// From the last reading to this, and from this to the next.
    pub elapsed_s: f64,
    pub seconds: f64,
    /// From a change in the drive to its showing in a reading.
    pub lag_s: f64,
}

impl Timing {
    /// The share of a lag that one reading lasts.
    pub fn pace(&self) -> f64 {
        self.seconds / self.lag_s
    }
}
