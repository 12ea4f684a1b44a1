"""Says in words where some samples of a set lie."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection
from facetflow.stages.core.formats.measurement_set.table import listed
from facetflow.stages.core.formats.solutions.spans import time_span
from facetflow.stages.ingest.screening import Hits

_MOST_NAMED = 4
_NEARLY_ALL = 0.9


def place_of(hits: Sequence[Hits], selection: Selection, antennas: int, times: np.ndarray) -> str:
    """Whichever of antennas, channels and times are only a part of the set's so many `antennas` and its `times`."""
    channels = {hit.window: np.zeros(len(selection.windows[hit.window].channels), bool) for hit in hits}
    for hit in hits:
        channels[hit.window][hit.channels] = True
    ends = np.concatenate([hit.times for hit in hits])
    parts = [_antennas(hits, selection.ms.antenna_names, antennas), channel_text(channels, selection)]
    if np.ptp(ends) < _NEARLY_ALL * np.ptp(times):
        parts.append(f"{time_span(ends)} UTC")
    return "; ".join(filter(None, parts)) or "throughout"


def channel_text(chosen: Mapping[int, np.ndarray], selection: Selection) -> str:
    """From a mask for each of some windows, in the numbers that data.channels and data.windows take. Empty for all."""
    if len(chosen) == len(selection.windows) and all(mask.all() for mask in chosen.values()):
        return ""
    parts = []
    for number, mask in sorted(chosen.items()):
        window = selection.windows[number]
        name = f"window {selection.ms.spectral_window(window.description_id)}"
        spans = listed(list(_spans(np.sort(window.channels[mask]))), _MOST_NAMED)
        parts.append(name if mask.all() else f"channel{'s' * int(mask.sum() > 1)} {spans} of {name}")
    return listed(parts, _MOST_NAMED)


def _spans(numbers: np.ndarray) -> Iterator[str]:
    for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1):
        yield f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0])


def _antennas(hits: Sequence[Hits], names: Sequence[str], used: int) -> str:
    """One baseline, or the few antennas that nearly all the samples belong to."""
    pairs, counts = np.concatenate([hit.baselines for hit in hits]), np.concatenate([hit.by_baseline for hit in hits])
    if len(ends := np.unique(pairs)) == 2:
        return f"baseline {names[ends[0]]}-{names[ends[1]]}"
    total, chosen = counts.sum(), list[str]()
    while len(chosen) < min(_MOST_NAMED, used // 3):
        worst = int(np.bincount(pairs.ravel(), np.repeat(counts, 2)).argmax())
        chosen.append(names[worst])
        counts = counts * (pairs != worst).all(1)
        if counts.sum() <= (1 - _NEARLY_ALL) * total:
            return f"antenna{'s' * (len(chosen) > 1)} {', '.join(chosen)}"
    return ""
