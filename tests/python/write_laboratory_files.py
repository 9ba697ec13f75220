"""Writes the tone of the instruments' tests as MAT and TDMS, with SciPy and npTDMS."""

import numpy as np
import scipy.io
from nptdms import ChannelObject, TdmsWriter

time = np.arange(400) / 1000
tone = 2 * np.cos(2 * np.pi * 37 * time) + 0.1 * np.cos(6 * np.pi * 37 * time + 1)
scipy.io.savemat("rate.mat", {"note": "a text", "x": tone, "Fs": 1000})
scipy.io.savemat("time.mat", {"t_ms": 1e3 * time, "other": time**2, "force": np.float32(tone)}, do_compression=True)
scipy.io.savemat("matrix.mat", {"data": np.column_stack([np.sin(90 * time), tone]), "dt": 0.001})
scipy.io.savemat("struct.mat", {"run": {"x": tone, "fs": 1000}})

step = {"wf_increment": 0.001}
with TdmsWriter("log.tdms") as writer:
    for part in np.split(tone, 4):
        writer.write_segment([
            ChannelObject("run", "raw", np.int16(1000 * part), {**step, "NI_Scaling_Status": "unscaled"}),
            ChannelObject("run", "force", part, step),
            ChannelObject("run", "single", np.float32(part), step),
        ])
