"""Writes the tone of the analyze tests with other programs' writers."""

import numpy as np
import pyuff
import scipy.io.wavfile

time = np.arange(3000) / 2000
angle = 2 * np.pi * 31.7 * time
tone = 0.2 * np.cos(angle + 0.3) + 0.05 * np.cos(2 * angle) + 0.5 * np.cos(3 * angle + 1)
scipy.io.wavfile.write("double.wav", 2000, tone)
for file, binary, even in [("text.uff", 0, 1), ("binary.uff", 1, 1), ("uneven.uff", 0, 0)]:
    for name, data in [("other", np.sin(7 * angle)), ("force", tone)]:
        record = pyuff.prepare_58(
            binary=binary, id1=name, func_type=1, rsp_node=1, rsp_dir=1, ref_node=1, ref_dir=1,
            abscissa_spacing=even, abscissa_spec_data_type=17, ordinate_spec_data_type=13,
            orddenom_spec_data_type=0, data=data, x=time,
        )
        pyuff.UFF(file).write_sets(record, mode="add")
