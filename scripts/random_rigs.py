"""Counts the random rigs on which chosen gains keep every point ok with a residual below 0.1 %.

Usage: random_rigs.py PURESINE
"""

import csv
import math
import random
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

RIGS = 160


def rig(seed: int) -> tuple[str, bool]:
    """A spec that ends in its [test] table, and whether it drives above the exciter's resonance."""
    dice = random.Random(seed)

    def spread(low: float, high: float) -> float:
        return math.exp(dice.uniform(math.log(low), math.log(high)))

    first = spread(6, 150)
    count = dice.choice([1, 2, 3])
    modes = [first, first * dice.uniform(1.8, 4.2), first * dice.uniform(4.5, 8)][:count]
    dampings = [spread(0.004, 0.03) for _ in modes]
    mass, exciter_hz, exciter_damping, force_constant = spread(0.03, 0.5), first * spread(0.3, 8), spread(0.1, 1), spread(2, 20)
    coupling = spread(0.2, 6)

    def drive_shape(hz: float, damping: float) -> float:
        """The shape at which |Z| peaks at about `coupling`."""
        impedance = mass * abs(complex(exciter_hz**2 - hz**2, 2 * exciter_damping * exciter_hz * hz))
        return dice.choice([-1, 1]) * math.sqrt(coupling * spread(0.5, 1.5) * 2 * damping * hz**2 / impedance)

    drive = [drive_shape(hz, damping) for hz, damping in zip(modes, dampings)]
    tip = [dice.choice([-1, 1]) * spread(2, 5) for _ in modes]
    level, omega, shift = spread(0.5, 10), 2 * math.pi * first, spread(0.02, 0.2)
    resonant = abs(drive[0]) * level / (2 * dampings[0] * omega**2)
    cubic = ((1 + shift) ** 2 - 1) * omega**2 / (0.75 * tip[0] ** 4 * resonant**2)
    quadratic = dice.choice([0, 0, 0.15]) * math.sqrt(cubic) * omega / abs(tip[0])
    spec = f"""
        excitation.level = {level}
        responses = [{{ name = "tip", quantity = "displacement", at = "tip" }}]
        limits.drive_v = {8 * level / force_constant * (coupling + 2)}
        [device]
        kind = "virtual"
        sample_rate_hz = {max(2000, first * 60) // 1000 * 1000}
        latency_ms = {dice.choice([1, 5, 20, 40, 80])}
        polarity = {dice.choice([1, -1])}
        ac_coupling_hz = {dice.choice([0.5, 3])}
        [device.exciter]
        mass_kg = {mass}
        resistance_ohm = 2
        force_constant_n_per_a = {force_constant}
        frequency_hz = {exciter_hz}
        damping_ratio = {exciter_damping}
        [device.structure]
        frequencies_hz = {modes}
        damping_ratios = {dampings}
        drive_point = "root"
        shapes = {{ root = {drive}, tip = {tip} }}
        nonlinearities = [
            {{ kind = "cubic-spring", at = "tip", stiffness = {cubic} }},
            {{ kind = "quadratic-spring", at = "tip", stiffness = {quadratic} }},
        ]
        [test]
        kind = "stepped-sine"
        ramp_periods = 20
        frequencies_hz = {[first * ratio for ratio in (0.9, 0.96, 1, 1 + 0.3 * shift, 1 + 0.6 * shift)]}
    """
    return spec, exciter_hz < first


def passes(hold: str, seed: int) -> bool:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "spec.toml").write_text(rig(seed)[0] + hold, encoding="utf-8")
        run = subprocess.run([sys.argv[1], "run", folder / "spec.toml", "--out", folder], capture_output=True, check=False)
        with open(folder / "points.csv", encoding="utf-8") as file:
            return run.returncode == 0 and all(float(point["residual"]) < 1e-3 for point in csv.DictReader(file))


def main() -> None:
    for hold in ("", "hold_periods = 600"):
        with ThreadPoolExecutor(2) as pool:
            missed = [seed for seed, passed in enumerate(pool.map(partial(passes, hold), range(RIGS))) if not passed]
        above = sum(rig(seed)[1] for seed in missed)
        print(f"{hold or 'until settled'}: {RIGS - len(missed)} of {RIGS}; of the rest, {above} drive above the exciter's resonance")


if __name__ == "__main__":
    main()
