"""Times the paper's virtual test: with puresine, and the paper's way in SciPy, in one run.

Usage: versus_scipy.py PURESINE [POINTS]

The paper's way is Dormand-Prince with steps of at most 1 ms on the continuous equations of
structure, exciter, estimator and controllers. With POINTS, SciPy does only the first so many of
the 31 points, and its time is scaled by the simulated time.
"""

import csv
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

SPEC = Path(__file__).parent.parent / "examples/specs/beam.toml"
Vector = NDArray[np.float64]


def simulate(spec: dict[str, Any], frequencies_hz: list[float]) -> float:
    """Returns the amplitude at x3 at the last frequency."""
    exciter, structure, control = spec["device"]["exciter"], spec["device"]["structure"], spec["control"]
    omega = 2 * np.pi * np.array(structure["frequencies_hz"])
    damping = 2 * np.array(structure["damping_ratios"]) * omega
    drive_at, spring_at, sensor_at = (np.array(structure["shapes"][point]) for point in ("x1", "x4", "x3"))
    cubic, mass = structure["nonlinearities"][0]["stiffness"], exciter["mass_kg"]
    suspension = 2 * np.pi * exciter["frequency_hz"]
    friction = 2 * exciter["damping_ratio"] * suspension
    force_per_volt = exciter["force_constant_n_per_a"] / exciter["resistance_ohm"]
    orders, level = np.arange(8), spec["excitation"]["level"]

    def slope(t: float, state: Vector, start: float, end: float, ramp_s: float) -> Vector:
        x, v, estimates, integrals = state[:2], state[2:4], state[6:22].view(complex), state[22:].view(complex)
        basis = np.exp(1j * state[4] * orders)
        volts = state[5] * basis[1].real + ((control["ki"] * integrals - control["kp"] * estimates[2:]) @ basis[2:]).real
        inner = -damping * v - omega**2 * x - cubic * (spring_at @ x) ** 3 * spring_at
        force = force_per_volt * volts - mass * (drive_at @ (inner + friction * v + suspension**2 * x))
        force /= 1 + mass * (drive_at @ drive_at)
        rate = start + (end - start) * (0.5 - 0.5 * np.cos(np.pi * min(t / ramp_s, 1)))
        learning = 2 * control["cutoff_rad_per_s"] * (force - (estimates @ basis).real) * basis.conj()
        levelling = control["level_ki"] * (level - abs(estimates[1]))
        return np.concatenate([v, inner + force * drive_at, [rate, levelling], learning.view(float), -state[10:22]])

    state, before, amplitude = np.zeros(34), frequencies_hz[0], 0.0
    for hz in frequencies_hz:
        times = np.linspace(310 / hz, 610 / hz, 300 * 32 + 1)
        arguments = (2 * np.pi * before, 2 * np.pi * hz, 10 / hz)
        states = solve_ivp(slope, (0, times[-1]), state, "RK45", times, max_step=1e-3, args=arguments).y
        amplitude = 2 * abs(np.fft.rfft(sensor_at @ states[:2, :-1])[300]) / (len(times) - 1)
        state, before = states[:, -1].copy(), hz
    return amplitude


def main() -> None:
    spec = tomllib.loads(SPEC.read_text(encoding="utf-8"))
    frequencies_hz = spec["test"]["frequencies_hz"]
    chosen = frequencies_hz[: int(sys.argv[2])] if len(sys.argv) > 2 else frequencies_hz
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run([sys.argv[1], "run", SPEC, "--out", folder], check=True, capture_output=True)
        ours = time.perf_counter() - start
        with open(Path(folder) / "points.csv", encoding="utf-8") as file:
            our_amplitude = float(list(csv.DictReader(file))[len(chosen) - 1]["x3_h1_amp"])
    start = time.perf_counter()
    their_amplitude = simulate(spec, chosen)
    theirs = (time.perf_counter() - start) * sum(1 / hz for hz in frequencies_hz) / sum(1 / hz for hz in chosen)
    print(f"puresine {ours:.2f} s, SciPy {theirs:.0f} s from {len(chosen)} points: {theirs / ours:.0f} times as fast")
    print(f"x3 at {chosen[-1]} Hz: {our_amplitude:.6e} m and {their_amplitude:.6e} m")


if __name__ == "__main__":
    main()
