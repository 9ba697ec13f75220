"""Writes MAT, TDMS and UFF files in seeded layouts, and lists what each channel holds in expected.json.

SciPy, npTDMS and pyuff write them. npTDMS cannot write interleaved, big-endian or DAQmx data, so
those files are packed here, and count only once npTDMS has read the same samples from them.
"""

import json
import struct

import numpy as np
import pyuff
import scipy.io
from nptdms import ChannelObject, GroupObject, TdmsFile, TdmsWriter

expected = []
TYPES = ["f8", "f4", "i2", "i4", "i8", "u2", "u4"]


def tones(dice, file, rate, length, types=TYPES):
    """Up to four channels, each with its own tone and type of number."""
    time = np.arange(length) / rate
    channels = {}
    for name in dice.permutation(["force", "accel", "tip", "base"])[: dice.integers(1, 5)]:
        hz, size = rate * dice.uniform(0.02, 0.04), dice.uniform(5e3, 1e4)
        channels[str(name)] = (size * np.cos(2 * np.pi * hz * time + hz) + 1.1e4).round().astype(dice.choice(types))
        expected.append({"file": file, "channel": str(name), "hz": hz, "size": size, "samples": length})
    return time, channels


def mat(dice, file, rate, length):
    layout = dice.integers(7)
    time, channels = tones(dice, file, rate, length, ["f8", "f4", "i2", "i4"] if layout == 0 else TYPES)
    if layout == 0:
        return scipy.io.savemat(file, {"note": "a text", **channels, "Fs": float(rate)}, format="4")
    fields = lambda *names: [(name, "O") for name in names]
    variables = [
        {**channels, "dt": 1 / rate},
        {"t": 1e3 * time, **channels, "fs": rate},
        {"run": {"setup": {"operator": "x", "gains": [1, 2]}, "fs": rate, "signals": channels}, "fs": 1.5 * rate},
        {"rec": {
            "X": np.array([("", 0.5 * time, "s"), ("", 1e3 * time, "ms")], fields("Name", "Data", "Unit")),
            "Y": np.array([(name, 2, data) for name, data in channels.items()], fields("Name", "XIndex", "Data")),
        }},
        {"out": {"time": time + 7, "signals": np.array([(data, name) for name, data in channels.items()], fields("values", "label"))}},
        {f"Signal_{i}": {
            "x_values": {"start_value": 0.0, "increment": 1 / rate, "quantity": {"label": "s"}},
            "y_values": {"values": data},
            "function_record": {"name": name},
        } for i, (name, data) in enumerate(channels.items())},
    ][layout - 1]
    others = {"spectrum": np.ones(9, complex), "cube": np.ones((5, 5, 5)), "empty": [], "flag": True, "cells": np.array(["a", 1], object)}
    scipy.io.savemat(file, {**others, **variables}, do_compression=dice.random() < 0.5, oned_as=dice.choice(["row", "column"]))


def tdms(dice, file, rate, length):
    time, channels = tones(dice, file, rate, length)
    step = {"wf_increment": 1 / rate}
    properties, extra = [
        (step, {}),
        ({"wf_increment": 1e3 / rate, "wf_xunit_string": "ms"}, {}),
        ({"wf_increment": 1.0}, {"Time": time}),
        ({}, {"when": np.datetime64("2026-03-01T23:59:59.9") + (1e6 * time).round().astype("timedelta64[us]")}),
    ][dice.integers(4)]
    columns = {**extra, **channels}
    with TdmsWriter(file) as writer:
        writer.write_segment([GroupObject("it's a/run", {"when": np.datetime64("2026-03-01")})])
        writer.write_segment([ChannelObject("other", "t", 3 * time), ChannelObject("other", "z", np.ones(length, complex))])
        for part in np.split(np.arange(length), np.sort(dice.integers(1, length, dice.integers(0, 9)))):
            objects = [ChannelObject("it's a/run", str(name), columns[name][part], properties) for name in dice.permutation(list(columns))]
            notes = [ChannelObject("it's a/run", "note", ["é", "bc"])] * (dice.random() < 0.5)
            if len(part):
                writer.write_segment(notes + objects)


def packed_tdms(dice, file, rate, length):
    is_daqmx, order = dice.random() < 0.5, dice.choice(["<", ">"])
    _, channels = tones(dice, file, rate, length, ["i2", "i4"])
    pack = lambda form, *values: struct.pack(order + form, *values)
    text = lambda value: pack("I", len(value)) + value.encode()
    frames = np.rec.fromarrays([data.astype(order + data.dtype.str[1:]) for data in channels.values()])
    metadata = pack("I", len(channels))
    scale = {"wf_increment": 1 / rate, "NI_Number_Of_Scales": 2, "NI_Scale[1]_Scale_Type": "Polynomial",
             "NI_Scale[1]_Polynomial_Input_Source": 0, "NI_Scale[1]_Polynomial_Coefficients_Size": 2,
             "NI_Scale[1]_Polynomial_Coefficients[0]": 3.0, "NI_Scale[1]_Polynomial_Coefficients[1]": 0.5}
    for (name, data), (_, offset) in zip(channels.items(), frames.dtype.fields.values()):
        metadata += text(f"/'g'/'{name}'")
        if is_daqmx:
            metadata += pack("IIIQ", 0x1269, 0xFFFFFFFF, 1, 50) + pack("6I", 1, data.itemsize + 1, 0, offset, 0, 0) + pack("2I", 1, frames.itemsize)
        else:
            metadata += pack("IIIQ", 20, data.itemsize // 2 + 1, 1, 50)
        properties = scale if is_daqmx else {"wf_increment": 1 / rate}
        metadata += pack("I", len(properties))
        for key, value in properties.items():
            kinds = {str: lambda: pack("I", 0x20) + text(value), int: lambda: pack("II", 7, value), float: lambda: pack("Id", 10, value)}
            metadata += text(key) + kinds[type(value)]()
    with open(file, "wb") as out:
        for first in range(0, length, 100):
            head, data = metadata * (first == 0), frames[first : first + 100].tobytes()
            contents = 0x28 | 6 * (first == 0) | 0x40 * (order == ">") | 0x80 * is_daqmx
            out.write(b"TDSm" + struct.pack("<I", contents) + pack("IQQ", 4713, len(head) + len(data), len(head)) + head + data)
    for (name, data), row in zip(channels.items(), expected[-len(channels) :]):
        np.testing.assert_array_equal(TdmsFile.read(file)["g"][name][:], 3 + 0.5 * data if is_daqmx else data)
        row["size"] *= 0.5 if is_daqmx else 1


def uff(dice, file, rate, length):
    time, channels = tones(dice, file, rate, length, ["f8"])
    unit, factor = [("s", 1), ("ms", 1e3), ("NONE", 1)][dice.integers(3)]
    for name, data in channels.items():
        record = pyuff.prepare_58(
            binary=int(dice.integers(2)), id1=name, func_type=1, rsp_node=1, rsp_dir=1, ref_node=1, ref_dir=1,
            abscissa_spacing=1, abscissa_spec_data_type=17, ordinate_spec_data_type=13,
            orddenom_spec_data_type=0, data=data, x=factor * time, abscissa_axis_units_lab=unit,
        )
        pyuff.UFF(file).write_sets(record, mode="add")


for seed in range(40):
    for write in [mat, tdms, packed_tdms, uff]:
        dice = np.random.default_rng(seed)
        write(dice, f"{write.__name__}-{seed}.{write.__name__.split('_')[-1]}", int(dice.choice([500, 2048, 12800])), 100 * int(dice.integers(5, 12)))
with open("expected.json", "w") as out:
    json.dump(expected, out)
