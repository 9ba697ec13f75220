//! The frequency of a sweep.

#[derive(Debug, Clone, Copy)]
pub(super) struct Sweep {
    pub start_s: f64,
    pub duration_s: f64,
    pub from_omega: f64,
    pub to_omega: f64,
    pub is_logarithmic: bool,
}

impl Sweep {
    pub fn omega_at(&self, time_s: f64) -> f64 {
        let share = (time_s - self.start_s) / self.duration_s;
        match (share, self.is_logarithmic) {
            (..1.0, true) => self.from_omega * (self.to_omega / self.from_omega).powf(share),
            (..1.0, false) => self.from_omega + (self.to_omega - self.from_omega) * share,
            _ => self.to_omega,
        }
    }
}
