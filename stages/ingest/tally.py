"""What became of the selected samples of a set."""

import numpy as np

from facetflow.stages.core.formats.measurement_set.description import ALL_FLAGGED
from facetflow.stages.core.formats.measurement_set.selection import Selection
from facetflow.stages.ingest.convert import Converted


class Tally:
    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self.antennas = np.zeros(len(selection.ms.antenna_names), bool)
        self.times = np.zeros(0)
        self.rows_read = self.rows_kept = self.digest = 0
        self.selected = self.unflagged = self.finite = self.usable = self.bad_cross = 0
        self.has_uv = False

    def add(self, batch: Converted) -> None:
        self.rows_read += batch.rows
        self.digest += batch.digest
        self.selected += batch.selected
        unflagged, finite, usable, bad_cross = batch.counts.tolist()
        self.unflagged += unflagged
        self.finite += finite
        self.usable += usable
        self.bad_cross += bad_cross
        for block in batch.blocks:
            self.rows_kept += block.rows.shape[0]
            self.antennas[block.antenna1[...]] = self.antennas[block.antenna2[...]] = True
            self.times = np.union1d(self.times, block.time[...])
            self.has_uv = self.has_uv or bool(block.uvw[:, :2].any())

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
        if not self.usable:
            return (
                f"{selection.weight_column} gives every unflagged sample a weight of zero, or a negative or NaN one. "
                "Choose another data.weight_column, or none."
            )
        return ""
