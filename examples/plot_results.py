"""Plots a result folder: python plot_results.py FOLDER [PICTURE]. It needs matplotlib."""

import csv
import sys
from itertools import groupby
from pathlib import Path

import matplotlib.pyplot as plt

Row = dict[str, str]


def numbers(rows: list[Row], column: str) -> list[float]:
    return [float(row[column]) for row in rows]


def plot(folder: Path, picture: Path) -> None:
    with open(folder / "points.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    if not rows:
        sys.exit(f"{folder} has no points")
    _drive, excitation, *responses = [name.removesuffix("_h1_amp") for name in rows[0] if name.endswith("_h1_amp")]
    figure, (amplitude, phase) = plt.subplots(2, sharex=True, layout="constrained")
    for sweep, group in groupby(rows, lambda row: row.get("sweep", "1")):
        points = list(group)
        hz, marked = numbers(points, "frequency_hz"), [row for row in points if row["status"] != "ok"]
        for name in [*responses, excitation]:
            amplitude.loglog(hz, numbers(points, f"{name}_h1_amp"), ".-", label=f"{name}, sweep {sweep}")
            amplitude.plot(numbers(marked, "frequency_hz"), numbers(marked, f"{name}_h1_amp"), "kx")
            phase.plot(hz, numbers(points, f"{name}_h1_deg"), ".-")
    amplitude.set(ylabel="Peak amplitude (SI units)", title="Crosses mark the points that are not ok")
    amplitude.legend()
    phase.set(xlabel="Frequency (Hz)", ylabel="Phase (°)")
    figure.savefig(picture)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    plot(Path(sys.argv[1]), Path(sys.argv[2] if len(sys.argv) > 2 else "results.png"))
