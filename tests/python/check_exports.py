"""Reads out/spectra.uff and out/results.mat as other programs do, and compares with points.csv."""

import csv

import numpy as np
import pyuff
import scipy.io

with open("out/points.csv", encoding="utf-8", newline="") as file:
    rows = list(csv.reader(file))
columns = {name.lstrip("'"): [row[i] for row in rows[1:]] for i, name in enumerate(rows[0])}
status, controlled, limited_by = columns.pop("status"), columns.pop("harmonics"), columns.pop("limited_by")
columns = {name: np.array(values, dtype=float) for name, values in columns.items()}
harmonics = [name.removesuffix("_amp") for name in columns if name.endswith("_amp")]

*records, units = pyuff.UFF("out/spectra.uff").read_sets()
assert units["type"] == 164
assert len(records) == len(harmonics) == 6 * 7 + 4
for record, name in zip(records, harmonics):
    assert record["type"] == 58 and record["id1"] == name.encode("ascii", "replace").decode()
    assert record["abscissa_axis_units_lab"] == "Hz" and record["func_type"] == (4 if name.endswith("_frf") else 12)
    expected = columns[f"{name}_amp"] * np.exp(1j * np.radians(columns[f"{name}_deg"]))
    np.testing.assert_allclose(record["data"], expected, rtol=1e-11)
    np.testing.assert_allclose(record["x"], columns["frequency_hz"], rtol=1e-6)

np.testing.assert_allclose(columns["x3_frf_amp"], columns["x3_h1_amp"] / columns["force_h1_amp"], rtol=1e-14)
assert (records[42]["ordinate_axis_units_lab"], records[42]["orddenom_axis_units_lab"]) == ("m", "N")

variables = scipy.io.loadmat("out/results.mat", squeeze_me=True)
prefixes = dict(zip(variables["signal_names"], variables["signal_prefixes"]))
assert list(variables["status"]) == status and prefixes["x3"] == "x3"
assert list(variables["harmonics"]) == controlled == ["2 3 4 5 6 7"] * 2
for name, values in columns.items():
    signal, joint, rest = name.rpartition("_frf" if "_frf" in name else "_h")
    np.testing.assert_array_equal(variables[prefixes[signal] + joint + rest if signal in prefixes else name], values)
assert [text.size for text in variables["limited_by"]] == [len(text) for text in limited_by] == [0, 0]
