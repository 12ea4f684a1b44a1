"""Which of the Stokes parameters are stored.

Those that the run images, or that its Jones terms mix into them, are stored whole. Each has a partner, made from the
same two hands with the other sign (Q for I, with linear feeds). That has the same noise and far less sky, so the
thermal noise is measured in it, for which a sample of its rows is enough.
"""

from dataclasses import dataclass, replace

import numpy as np

from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection
from facetflow.stages.core.maths.stokes import PAULI_ORDER, STOKES
from facetflow.stages.core.products.visibilities import PROBE_CHANNELS, PROBE_SAMPLES, Block, Probes

_WANTED_PROBES = 1 << 20  # samples of a set; four times what the estimate draws
_LEAST_SHARE = 1 / 32  # leaves enough where most rows are then dropped, as by sparsification or in a time slice
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Keeping:
    whole: str
    probed: str
    share: float  # of the rows, for those that are probed
    cross_flags: bool

    @classmethod
    def of(cls, selection: Selection, wanted: str) -> "Keeping":
        order = PAULI_ORDER[selection.feeds][: len(selection.hands)]
        # Something is always stored, as a block with no values is one of coordinates alone.
        whole = "".join(letter for letter in STOKES if letter in wanted and letter in order) or "I"
        partners = {order[place ^ 1] for place in map(order.index, whole) if len(order) > 1}
        census = selection.scan.census
        samples = sum(
            int(census[window.description_id].rows_at.sum()) * len(window.channels)
            for window in selection.windows
            if window.description_id in census
        )
        share = min(max(_WANTED_PROBES / max(samples, 1), _LEAST_SHARE), 1)
        return cls(whole, "".join(sorted(partners - set(whole))), share, bool(set(whole) & set(order[2:])))

    def reduced(self, block: Block) -> Block:
        probes = None
        if self.probed:
            rows = _probe_rows(block, self.share)
            probes = Probes(rows, {letter: block.values[letter][rows] for letter in self.probed})
        values = {letter: block.values[letter] for letter in self.whole}
        return replace(block, values=values, cross_flags=block.cross_flags if self.cross_flags else None, probes=probes)


def _probe_rows(block: Block, share: float) -> np.ndarray:
    """Runs of rows, each as long as a patch of the estimate. They are evenly spread, but in step with no baseline."""
    rows, channels = block.values["I"].shape
    length = PROBE_SAMPLES // min(channels, PROBE_CHANNELS)
    runs = np.arange(-(-rows // length))
    return np.flatnonzero(np.repeat(runs * _GOLDEN_RATIO % 1 < share, length)[:rows])
