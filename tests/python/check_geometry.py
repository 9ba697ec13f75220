"""Reads the exports of a sweep and of a backbone with pyuff and SciPy, and compares with their tables."""

import csv
import datetime
import json

import numpy as np
import pyuff
import scipy.io


def table(folder):
    with open(f"{folder}/points.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


sets = pyuff.UFF("sweep/spectra.uff").read_sets()
(units,) = [record for record in sets if record["type"] == 164]
assert (units["units_code"], units["length"], units["force"]) == (1, 1.0, 1.0)
frfs = [record for record in sets if record.get("func_type") == 4]
assert len(frfs) == 2 and len(frfs[0]["x"]) == len(frfs[1]["x"])
with open("sweep/run.json", encoding="utf-8") as file:
    started = datetime.datetime.fromisoformat(json.load(file)["started"])
for number, frf in enumerate(frfs, 1):
    assert [frf[key] for key in ["rsp_node", "rsp_dir", "ref_node", "ref_dir"]] == [101, -2, 1, 3]
    assert datetime.datetime.strptime(frf["id3"], "%d-%b-%y %H:%M:%S") == started.replace(tzinfo=None)
    sizes = [float(row["tip_frf_amp"]) for row in table("sweep") if row["sweep"] == str(number)]
    np.testing.assert_allclose(abs(frf["data"]), np.pad(sizes, (0, len(frf["x"]) - len(sizes)), "edge"), rtol=1e-10)

shapes = [record for record in pyuff.UFF("backbone/spectra.uff").read_sets() if record["type"] == 55]
rows = table("backbone")
assert len(shapes) == len(rows) == 2
for shape, row in zip(shapes, rows):
    frequency = float(row["natural_frequency_hz"])
    strokes = np.array([float(row[f"{name}_h1_amp"]) for name in ["a", "a30", "a55", "a80"]]) / (2 * np.pi * frequency) ** 2
    np.testing.assert_allclose(shape["r3"], strokes / float(row["modal_amplitude"]), rtol=0.01)
    np.testing.assert_allclose([shape["freq"], shape["modal_damp_vis"]], [frequency, float(row["damping_ratio"])], rtol=1e-5)
    assert shape["modal_m"] == 1 and list(shape["node_nums"]) == [3, 4, 5, 6]
variables = scipy.io.loadmat("backbone/results.mat", squeeze_me=True)
for name in ["modal_amplitude", "other_modes_share", "stable"]:
    np.testing.assert_array_equal(variables[name], [float(row[name]) for row in rows])
assert list(variables["damping_method"]) == ["mode-shapes"] * 2
