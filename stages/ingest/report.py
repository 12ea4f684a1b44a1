"""What ingest tells the user, and leaves for the summary, once a set has been read."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection
from facetflow.stages.core.formats.measurement_set.selection.filters import NO_COORDINATES, ROW_FLAGS
from facetflow.stages.core.formats.measurement_set.table import listed
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.statistics import record_statistic
from facetflow.stages.ingest.places import channel_text, place_of
from facetflow.stages.ingest.screening import AMPLITUDE_FACTOR, WEIGHT_FACTOR, Hits, Outliers, Screened
from facetflow.stages.ingest.tally import Tally

_NOTABLE_BIAS = 0.005  # a share of zeros lowers fluxes by as much
_NOTABLE_IF_COMPRESSED = 0.05  # Dysco rounds some faint samples to zero: 0.2% of a real set of 10 bits
_NOTABLE_WEIGHT = 0.05  # outlying weights that carry less of the total hardly change the image
_NOTABLE_LOSS = 0.5  # weights of zero are a usual way to flag, but seldom for most of a set
_BLOCK_FACTOR = 100  # over the typical block; the sky and the noise change less than this across a set's windows


def report(selection: Selection, tally: Tally) -> None:
    path = selection.ms.path
    if tally.usable and not tally.has_uv:
        raise InputError(f"{path} has u = v = 0 in every usable row. Compute its UVW column, as with CASA's fixvis.")
    for warning in selection.warnings:
        log.warn(warning)
    total = tally.selected + tally.dropped(ROW_FLAGS)
    log.note(
        ms=str(path),
        column=selection.column,
        weight_column=selection.weight_column,
        field=selection.field,
        fields=list(selection.fields),
        rows=tally.rows_kept,
        selected_samples=tally.selected,
        usable_samples=tally.usable,
        samples_with_bad_cross_hands=tally.bad_cross,
    )
    if total and not selection.coordinates_only:
        flagged = total - tally.unflagged
        log.note(total_samples=total, flagged_samples=flagged, flagged_share=flagged / total)
    if tally.usable:
        statistics = _Statistics(selection, tally)
        statistics.left_out(total)
        statistics.empty_parts()
        statistics.zeros()
        statistics.amplitudes()
        statistics.weights()


class _Statistics:
    def __init__(self, selection: Selection, tally: Tally) -> None:
        self._selection, self._tally, self._path = selection, tally, selection.ms.path
        self._samples = f"the usable samples of {selection.column} in {self._path}"

    def _record(self, hits: Sequence[Hits | None], what: str, advice: str, warn_above: float = 0) -> None:
        if found := [hit for hit in hits if hit]:
            tally = self._tally
            share = sum(hit.count for hit in found) / tally.usable
            where = place_of(found, self._selection, int(tally.antennas.sum()), tally.times)
            record_statistic(f"{self._samples} {what}", share, where, advice, warn=share > warn_above)

    def left_out(self, total: int) -> None:
        tally, column, path = self._tally, self._selection.column, self._path
        unflagged = f"the unflagged samples of {column} in {path}"
        if count := tally.unflagged - tally.finite:
            record_statistic(f"{unflagged} are NaN or infinite", count / tally.unflagged, "", "They are left out.")
            log.warn(f"{count} unflagged samples of {column} in {path} are NaN or infinite, and are left out.")
        if count := tally.finite - tally.usable - tally.limited:
            what = f"{unflagged} have a weight in {self._selection.weight_column} that is zero, negative or NaN"
            advice = "They are left out. data.weight_column chooses other weights."
            record_statistic(what, count / tally.unflagged, "", advice, warn=count > _NOTABLE_LOSS * tally.unflagged)
        if tally.limited:
            what = f"{unflagged} are excluded by data.flag_zeros, data.max_amplitude or data.max_weight"
            share = tally.limited / tally.unflagged
            record_statistic(what, share, "", "They are left out.", warn=share > _NOTABLE_LOSS)
        if count := tally.dropped(NO_COORDINATES):
            what = f"the samples of {path} are in rows whose UVW or TIME is NaN or infinite"
            record_statistic(what, count / (count + total), "", "They are left out.")

    def empty_parts(self) -> None:
        """Real data nearly always have some, so these are for the report alone."""
        selection, tally, names = self._selection, self._tally, self._selection.ms.antenna_names
        baselines = np.concatenate([census.baselines for census in selection.scan.census.values()])
        present = np.unique(np.divmod(baselines, len(names)))
        advice = "They add nothing to the image."
        if idle := [names[antenna] for antenna in present if not tally.antennas[antenna]]:
            what = f"the antennas of {self._path} have no usable sample"
            record_statistic(what, len(idle) / len(present), listed(idle), advice)
        if empty := {number: ~seen for number, seen in enumerate(tally.channels) if not seen.all()}:
            share = 1 - np.concatenate(tally.channels).mean()
            what = f"the channels of {self._path} have no usable sample"
            record_statistic(what, share, channel_text(empty, selection), advice)
        if len(selection.hands) == 4 and not any(block.has_cross_values for block in tally.screened):
            what = f"the cross hands that were probed in {selection.column} of {self._path} are zero or flagged"
            record_statistic(what, 1, "", "The Stokes parameters that come from them would be empty.")

    def zeros(self) -> None:
        blocks = self._tally.screened
        advice = (
            "They count as measurements, and lower every flux. If the column is unfilled there, fill it, choose "
            "another data.column, or set data.flag_zeros to true."
        )
        notable = _NOTABLE_IF_COMPRESSED if self._selection.ms.is_compressed(self._selection.column) else _NOTABLE_BIAS
        self._record([block.zeros for block in blocks], "are exactly zero in a parallel hand", advice, notable)
        advice = "They add a constant to the image. Compute their UVW, or set data.uv_min to 0.01m to leave them out."
        self._record([block.at_origin for block in blocks], "have a UVW of zero", advice)

    def amplitudes(self) -> None:
        blocks = [block for block in self._tally.screened if block.amplitude]
        if not blocks:
            return
        typical = _lower_median([block.amplitude for block in blocks])
        typical_signal = _lower_median([block.amplitude * math.sqrt(block.weight) for block in blocks])
        sound, wild = list[Screened](), list[Screened]()
        for block in blocks:
            excess = min(block.amplitude / typical, block.amplitude * math.sqrt(block.weight) / typical_signal)
            (wild if excess > _BLOCK_FACTOR else sound).append(block)
        what = f"lie where amplitudes are over {_BLOCK_FACTOR} times the typical {typical:.3g} Jy"
        advice = "If those outliers are not calibrated, leave them out with data.windows or data.time_range."
        self._record([block.extent for block in wild], what, advice)
        ceiling = max(block.ceiling for block in sound)  # a block may hold long baselines alone
        if found := [block.bright for block in sound if block.bright and block.bright.greatest > ceiling]:
            what = (
                f"are outliers, over {AMPLITUDE_FACTOR} times the amplitude typical of such baselines and up to "
                f"{max(part.greatest for part in found):.3g} Jy"
            )
            limit = max(ceiling, 0.9 * min(part.least for part in found))
            advice = f"Unless they are a line or a flare, flag them, or set data.max_amplitude to {limit:.2g}Jy."
            self._record([part.hits for part in found], what, advice)

    def weights(self) -> None:
        blocks = [block for block in self._tally.screened if block.weight]
        if not blocks:
            return
        typical = _lower_median([block.weight for block in blocks])
        found, others = [], 0.0
        for block in blocks:
            whole = Outliers(block.extent, block.weight, block.weight, block.weight * block.extent.count)
            if block.weight > WEIGHT_FACTOR * typical:
                found.append(replace(whole, least=block.weight / 2))
            else:
                found += [block.heavy] if block.heavy else []
                others += whole.total
        if found:
            carried = 1 - others / (others + sum(part.total for part in found))
            what = (
                f"have outlying weights, over {WEIGHT_FACTOR} times the typical one, and carry about {carried:.0%} "
                "of all the weight"
            )
            advice = (
                f"Unless they are that much better, set data.max_weight to {0.9 * min(p.least for p in found):.2g}, "
                "or choose another data.weight_column."
            )
            self._record([part.hits for part in found], what, advice, 0 if carried > _NOTABLE_WEIGHT else 1)


def _lower_median(values: Sequence[float]) -> float:
    return sorted(values)[(len(values) - 1) // 2]
