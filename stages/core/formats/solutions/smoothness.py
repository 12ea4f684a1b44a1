"""Whether solutions change smoothly across the sky, judged by predicting each direction from the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.formats.solutions.files import read_tables, solution_file
from facetflow.stages.core.formats.solutions.interpolation import Mixing, Spline, mixed_gains, mixed_parameters
from facetflow.stages.core.formats.solutions.table import Table
from facetflow.stages.core.maths.dispersion import angle_at
from facetflow.stages.core.maths.geometry import convert_frame
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.core.parsing.positions import plane_positions
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation

_FEWEST_DIRECTIONS = 5  # of fewer, nearly every one is predicted from outside the others' hull
_TIMES, _FREQUENCIES = 6, 4  # that are tried
_CLEARLY_BETTER = 0.8


@dataclass(frozen=True)
class Trial:
    """The rms error of a gain, as a share of it, which for small errors of phase is in radians."""

    interpolated: float
    nearest: float

    @property
    def helps(self) -> bool:
        return self.interpolated < _CLEARLY_BETTER * self.nearest

    @property
    def harms(self) -> bool:
        return self.interpolated > self.nearest

    def __str__(self) -> str:
        return (
            f"predicted from the other directions, a gain is off by {self.interpolated:.1%} with interpolation and by "
            f"{self.nearest:.1%} with the nearest one"
        )


def try_interpolation(entries: Sequence[SolutionOptions], observation: Observation, index: int = 0) -> Trial | None:
    """On some times and frequencies of the set at position `index`. None if no table has enough directions."""
    squares = np.zeros(2)
    for entry in entries:
        for table in read_tables(entry, solution_file(entry, observation.path, index)):
            if table.directions and entry.apply != ("phase" if table.kind == "amplitude" else "amplitude"):
                radec = convert_frame(table.directions.radec, "J2000", observation.centre.frame)
                spline = Spline(plane_positions(observation.centre, radec))
                if len(spline.members) >= _FEWEST_DIRECTIONS:
                    squares += _mean_squares(table, spline, observation)
    return Trial(*np.sqrt(squares).tolist()) if squares[1] > 0 else None


def _mean_squares(table: Table, spline: Spline, observation: Observation) -> np.ndarray:
    channels, own = channel_frequencies(observation), np.arange(len(spline.members))
    times = np.unique(table.times.cells(observation.times)) if table.times else np.zeros(1, int)
    cells = table.frequencies.cells(channels) if table.frequencies else np.zeros(1, int)
    band, step = slice(cells[0], cells[-1] + 1), (cells[-1] - cells[0]) // _FREQUENCIES + 1
    chosen = [part[len(part) // 2] for part in np.array_split(times, min(_TIMES, len(times)))]
    values = np.concatenate([table.read(slice(time, time + 1), band)[spline.members, :, ::step] for time in chosen], 1)
    values = values[..., ::3] if table.entries == 4 else values
    values = np.where(np.isfinite(values), values, np.nan)

    def errors(mixing: Mixing) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            if table.kind in ("gain", "amplitude", "phase", "rotation"):
                gains = (values if table.kind in ("gain", "amplitude") else np.exp(1j * values)).astype(np.complex64)
                predicted = mixed_gains(spline, gains, mixing, own)
                return 2 * np.abs(predicted - gains) / (np.abs(predicted) + np.abs(gains))
            misses = mixed_parameters(spline, values, table.kind, mixing, own) - values
            return np.abs(2 * np.sin(angle_at(table.kind, misses, channels.mean()) / 2))

    both = np.array([errors(spline.from_others), errors(spline.from_nearest)]).reshape(2, -1)
    both = both[:, np.isfinite(both).all(0)]
    return np.square(both).sum(1) / max(both.shape[1], 1)
