"""Values of solutions and beams that are legal but cannot be meant, counted while they are read anyway.

A sample's weight in a facet's image goes as the square of its gains' amplitudes. So one amplitude that is 30 times too
high outweighs 900 sound ones, and a source loses flux; one that is zero removes the source from the prediction.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.compute_jones.places import Labels, Tally
from facetflow.stages.compute_jones.term import VALUES_AT_ONCE, Term
from facetflow.stages.core.formats.solutions.table import Table
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.statistics import record_statistic

_TOO_HIGH = 5  # times the typical amplitude; slow gains and bandpass ripples stay well within that
_TOO_LOW = 20  # times below it; the edges of a bandpass may fall tenfold
_ODD_MEDIAN = 10  # LOFAR's largest stations have 4 times the gain of its smallest
_TIMES_IN_A_MEDIAN = 15
_MOSTLY_FLAGGED = 0.5
# Far beyond any ionosphere or clock, so a sign of other units, or of a solver that diverged.
_LARGEST = {
    "tec": (500, "TECU"),
    "clock": (1e-3, "s"),
    "rotationmeasure": (1e3, "rad/m^2"),
    "phase": (1e6, "rad"),
}
_BRIGHTEST_BEAM = 5  # voltage patterns peak near 1


def amplitudes(values: np.ndarray) -> np.ndarray:
    """(..., feed): the gain of each feed. For a full matrix it is the norm of the row, which no rotation changes."""
    sizes = np.abs(values)
    return np.hypot(sizes[..., ::2], sizes[..., 1::2]) if values.shape[-1] == 4 else sizes


def typical_amplitudes(term: Term) -> np.ndarray:
    """(direction, 1, 1, antenna, 1): the median over frequency, feeds and some of the times; NaN if there is none.

    An antenna whose median is far from its direction's takes that one, and so does a direction far above the others.
    """
    times = term.shape[1]
    if term.size <= VALUES_AT_ONCE:
        sample = amplitudes(term.read(slice(0, times)))
    else:
        step = -(-_TIMES_IN_A_MEDIAN * term.size // (times * VALUES_AT_ONCE))
        cells = np.unique(np.linspace(0, times - 1, _TIMES_IN_A_MEDIAN).astype(int))
        sample = np.concatenate([amplitudes(term.read(slice(cell, cell + 1))[:, :, ::step]) for cell in cells], 1)
    by_antenna = _median(np.where(sample > 0, sample, np.nan).swapaxes(1, 3).reshape(len(sample), term.shape[3], -1))
    by_direction = _median(by_antenna)
    overall = np.sort(by_direction)[max(np.isfinite(by_direction).sum() - 1, 0) // 2]
    by_direction = np.where(by_direction <= _ODD_MEDIAN * overall, by_direction, overall)[:, None]
    usual = np.abs(np.log(by_antenna / by_direction)) <= np.log(_ODD_MEDIAN)
    return np.where(usual, by_antenna, by_direction)[:, None, None, :, None]


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis, without NaN; of two middle values, the lower."""
    middle = np.maximum(np.isfinite(values).sum(-1, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]


class SolutionScreen:
    """`term` has the outliers flagged, if the entry asks for that. `watch` is to be shown each of its values once."""

    def __init__(self, table: Table, term: Term, entry: SolutionOptions, labels: Labels) -> None:
        self._table, self._labels, self._ratio = table, labels, entry.flag_outliers
        has_amplitudes = table.kind in ("amplitude", "gain") and entry.apply != "phase"
        self._typical = typical_amplitudes(term) if has_amplitudes else None
        self._flagged, self._zero, self._high, self._low = (Tally(term) for _ in range(4))
        self._highest = 0.0
        self.term = term
        if has_amplitudes and self._ratio:
            self.term = replace(term, read=lambda cells: self._without_outliers(term.read(cells)))

    def _without_outliers(self, values: np.ndarray) -> np.ndarray:
        assert self._ratio
        relative = amplitudes(values) / self._typical
        sound = ((relative <= self._ratio) & (relative >= 1 / self._ratio)).all(-1, keepdims=True)
        return np.where(sound, values, np.nan)

    def watch(self, values: np.ndarray) -> None:
        self._flagged.add(np.isnan(values[..., 0]))
        if self._typical is not None and not self._ratio:
            sizes = amplitudes(values)
            relative, zero = sizes / self._typical, (sizes == 0).any(-1)
            self._zero.add(zero)
            self._high.add((relative > _TOO_HIGH).any(-1))
            self._low.add((relative < 1 / _TOO_LOW).any(-1) & ~zero)
            self._highest = np.fmax.reduce(relative, None, initial=self._highest)
        elif self._table.kind in _LARGEST:
            self._high.add((np.abs(values) > _LARGEST[self._table.kind][0]).any(-1))

    def report(self) -> None:
        table = self._table
        if self._zero.share and np.isclose(self._zero.share + self._flagged.share, 1):
            cause = " DP3's gaincal writes that in its mode scalaramplitude." if table.history.dp3_step else ""
            raise InputError(f"{table}: every amplitude is zero, so no sky is seen through it.{cause} Solve again.")
        remedy = f"Add `flag_outliers: {_TOO_HIGH}` to that entry of `solutions` to flag them."
        also = " or outlying" if self._ratio and self._typical is not None else ""
        advice = "Their samples are left out in those directions."
        self._record(self._flagged, f"the solutions are flagged{also}", advice, self._flagged.share > _MOSTLY_FLAGGED)
        self._record(self._zero, "the amplitudes are exactly zero", remedy)
        self._record(self._low, f"the amplitudes are outliers, under 1/{_TOO_LOW} of the median", remedy)
        if table.kind in _LARGEST:
            limit, unit = _LARGEST[table.kind]
            self._record(
                self._high, f"the {table.kind} values are beyond {limit:g} {unit}", "Check their unit, or flag them."
            )
        else:
            what = f"the amplitudes are outliers, of up to {self._highest:.3g} times the median"
            self._record(self._high, what, f"They outweigh sound data, which biases fluxes. {remedy}")

    def _record(self, tally: Tally, what: str, advice: str, warn: bool = True) -> None:
        if tally.share:
            record_statistic(what, tally.share, f"{self._table}: {tally.place(self._labels)}", advice, warn=warn)


class BeamScreen:
    """`watch` is to be shown each of the beam's values once."""

    def __init__(self, term: Term, observation: Observation, facet_names: Sequence[str]) -> None:
        self._name, self._labels = term.name, Labels.of(term, observation, facet_names)
        self._unknown, self._zero, self._high = (Tally(term) for _ in range(3))

    def watch(self, values: np.ndarray) -> None:
        largest = np.abs(values).max(-1)
        self._unknown.add(~np.isfinite(largest))
        self._zero.add(largest == 0)
        self._high.add(largest > _BRIGHTEST_BEAM)

    def report(self) -> None:
        findings = (
            (self._unknown, "not finite", "Their samples are left out. Check beam.normalize.", True),
            (self._zero, "exactly zero", "The model has no response there, so no sky is seen.", False),
            (self._high, f"above {_BRIGHTEST_BEAM}", "A beam peaks near 1. Check it, and beam.normalize.", True),
        )
        for tally, what, advice, warn in findings:
            if tally.share:
                where = f"{self._name}: {tally.place(self._labels)}"
                record_statistic(f"the beam's values are {what}", tally.share, where, advice, warn=warn)
