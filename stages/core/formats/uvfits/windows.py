"""The IFs of a UVFITS file as spectral windows.

A channel's frequency is that of the FREQ axis, plus its IF's offset in the FQ table, plus its source's in the SU table.
The windows of one setup are its IFs in order; each further row of FQ, and each other tuning of a source, adds as many.
"""

import numpy as np

from facetflow.stages.core.formats.spectral_frames import SPECTRAL_FRAMES
from facetflow.stages.core.formats.uvfits.file import UvfitsFile
from facetflow.stages.core.formats.uvfits.tables import PlainTable
from facetflow.stages.core.maths.correlations import CORRELATION_NAMES

_STOKES_AXIS = dict(zip(range(1, 5), "IQUV")) | dict(
    zip(range(-1, -9, -1), ("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"))
)


class Windows:
    def __init__(self, file: UvfitsFile, source_offsets: np.ndarray) -> None:
        """`source_offsets` are (field, IF), in hertz."""
        self._file, axis = file, file.axes["FREQ"]
        self._numbers, offsets, steps = _setups(file)
        tunings = list(dict.fromkeys(map(tuple, source_offsets.tolist())))
        self._tuning = np.array([tunings.index(tuple(own)) for own in source_offsets.tolist()])
        starts = (axis.value + np.array(tunings)[:, None] + offsets).reshape(-1, 1)
        steps = np.tile(steps.ravel(), len(tunings))[:, None]
        frame, count = str(file.header.get("SPECSYS", "")).strip().upper(), len(starts)
        stokes = file.axes["STOKES"]
        types = {name: code for code, name in CORRELATION_NAMES.items()}
        stated = np.rint(stokes.value + stokes.step * stokes.offsets).tolist()
        self.tables = {
            "SPECTRAL_WINDOW": PlainTable(
                {
                    "CHAN_FREQ": starts + steps * axis.offsets,
                    "CHAN_WIDTH": steps * np.ones(axis.length),
                    "MEAS_FREQ_REF": [SPECTRAL_FRAMES.index(frame if frame in SPECTRAL_FRAMES else "TOPOCENT")] * count,
                }
            ),
            "DATA_DESCRIPTION": PlainTable({"SPECTRAL_WINDOW_ID": range(count), "POLARIZATION_ID": [0] * count}),
            "POLARIZATION": PlainTable({"CORR_TYPE": [[types.get(_STOKES_AXIS.get(code, ""), 0) for code in stated]]}),
        }

    def first_of(self, parameters: dict[str, np.ndarray], fields: np.ndarray) -> np.ndarray:
        """(group,) the window of each group's first IF."""
        setup = np.zeros(len(fields), int)
        if len(self._numbers) > 1 and "FREQSEL" in parameters:
            matches = np.rint(parameters["FREQSEL"])[:, None] == self._numbers
            if not matches.any(axis=1).all():
                raise self._file.damaged("its data name a frequency setup that its FQ table lacks")
            setup = matches.argmax(axis=1)
        return (self._tuning[fields] * len(self._numbers) + setup) * self._file.axes["IF"].length


def _setups(file: UvfitsFile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their numbers, and (setup, IF) in hertz: the offset of the reference channel, and the step to the next."""
    axis, bands = file.axes["FREQ"], file.axes["IF"].length
    if not (tables := [table for table in file.tables("FQ") if table.rows]):
        if bands > 1:
            raise file.refusal(f"has {bands} IFs, but no FQ table to give their frequencies", "Write it again.")
        return np.ones(1), np.zeros((1, 1)), np.full((1, 1), axis.step)
    columns = tables[-1].columns
    offsets, steps = (columns[name].astype(float).reshape(tables[-1].rows, bands) for name in ("IF FREQ", "CH WIDTH"))
    steps = np.where(np.isclose(np.abs(steps), abs(axis.step), 1e-6), np.sign(steps) * abs(axis.step), steps)
    steps = np.where(steps == 0, axis.step, steps)
    # The width has the step's sign. Older writers left it positive, and showed a descending band by the sideband.
    if axis.step < 0 and (steps > 0).all():
        lower = columns.get("SIDEBAND", np.zeros(steps.shape)).reshape(steps.shape) < 0
        steps = np.where(lower | ~lower.any(), -steps, steps)
    return columns["FRQSEL"].ravel(), offsets, steps
