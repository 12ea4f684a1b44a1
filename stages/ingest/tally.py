"""What became of the selected samples of a set."""

import numpy as np

from facetflow.stages.core.formats.measurement_set.description import ALL_FLAGGED
from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection
from facetflow.stages.ingest.convert import Converted
from facetflow.stages.ingest.screening import Screened


class Tally:
    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self.antennas = np.zeros(len(selection.ms.antenna_names), bool)
        self.times = np.zeros(0)
        self.rows_read = self.rows_kept = self.digest = 0
        self.selected = self.unflagged = self.finite = self.usable = self.bad_cross = 0
        self.limited = 0  # samples that the data options exclude by their values
        self.has_uv = False
        self.channels = [np.zeros(len(window.channels), bool) for window in selection.windows]  # with a usable sample
        self.screened: list[Screened] = []

    def add(self, batch: Converted) -> None:
        self.rows_read += batch.rows
        self.digest += batch.digest
        self.selected += batch.selected
        unflagged, finite, usable, bad_cross = batch.counts
        self.unflagged += unflagged
        self.finite += finite
        self.usable += usable
        self.bad_cross += bad_cross
        self.limited += batch.limited
        self.screened += batch.screened
        for block in batch.blocks:
            self.channels[block.window] |= batch.channels
            self.rows_kept += block.rows.shape[0]
            self.antennas[block.antenna1[...]] = self.antennas[block.antenna2[...]] = True
            self.times = np.union1d(self.times, block.time[...])
            self.has_uv = self.has_uv or bool(block.uvw[:, :2].any())

    def dropped(self, name: str) -> int:
        """The samples, in the selected channels, of the rows that the filter of this name has dropped."""
        rows = self._selection.scan.dropped[name]
        return sum(rows[window.description_id] * len(window.channels) for window in self._selection.windows)

    @property
    def empty_because(self) -> str:
        """After the last batch: why there was no block, if so."""
        selection = self._selection
        if selection.scan.empty_because or selection.coordinates_only:
            return selection.scan.empty_because
        if not self.unflagged:
            return ALL_FLAGGED
        if not self.finite:
            return f"every unflagged value of {selection.column} is NaN or infinite. Choose another data.column."
        if not self.usable and self.limited:
            return "data.flag_zeros, data.max_amplitude and data.max_weight leave none. Check those, and data.column."
        if not self.usable:
            return (
                f"{selection.weight_column} gives every unflagged sample a weight of zero, or a negative or NaN one. "
                "Choose another data.weight_column, or none."
            )
        return ""
