"""Coordinate lines and facet outlines to draw over an image. In a drawing, y grows downward."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.parsing.sexagesimal import format_dec, format_ra

SIDE = 440  # of the image's longer side in the drawing
_ROUND_SECONDS = np.array(
    [
        *(digit * 10.0**power for power in range(-7, 0) for digit in (1, 2, 5)),
        *(count * unit for unit in (1, 60, 3600) for count in (1, 2, 5, 10, 20, 30)),
    ]
)
_POINTS = 241  # along each line
_MOST_LINES = 5
_LETTER_WIDTH = 9  # at most, in the larger font of a narrow screen


@dataclass(frozen=True)
class Label:
    x: float
    y: float
    text: str
    place: str  # left, below or inside


class SkyFrame:
    def __init__(self, grid: ImageGrid, outlines: Iterable[np.ndarray]) -> None:
        self.grid, self.zoom = grid, SIDE / max(grid.shape)
        self.width, self.height = grid.width * self.zoom, grid.height * self.zoom
        self.outlines = "".join(f"{_path(self._drawn(*outline.T))}Z" for outline in outlines if len(outline))
        self.lines = ""
        self.labels: list[Label] = []
        for radec, text, is_ra in self._coordinate_lines():
            l, m, n = grid.centre.lmn(radec).T
            if len(points := self._drawn(*grid.xy(l, m))[n >= 0]) > 1:
                cuts = np.flatnonzero(np.diff(np.flatnonzero(n >= 0)) > 1) + 1
                self.lines += "".join(_path(part[::3]) for part in np.split(points, cuts))
                self._label(points, text, is_ra)

    @property
    def margins(self) -> tuple[float, float]:
        """The room that the labels need on the left and on the right. A narrow field has long ones."""
        left, right = 84.0, 26.0
        for label in self.labels:
            width = _LETTER_WIDTH * len(label.text)
            if label.place == "left":
                left = max(left, width + 5)
            else:
                left, right = max(left, width / 2 - label.x), max(right, label.x + width / 2 - self.width)
        return left, right

    def _drawn(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.stack([x + 0.5, self.grid.height - 0.5 - y], -1) * self.zoom

    def _coordinate_lines(self) -> Iterator[tuple[np.ndarray, str, bool]]:
        grid, centre = self.grid, self.grid.centre
        x, y = np.meshgrid(*(np.linspace(-0.05, 1.05, 45) * side for side in (grid.width, grid.height)))
        ra, dec = centre.radec(np.stack(grid.lm(x, y), -1)).reshape(-1, 2).T
        ra = centre.ra + (ra - centre.ra + np.pi) % (2 * np.pi) - np.pi
        ras, decs = np.linspace(ra.min(), ra.max(), _POINTS), np.linspace(dec.min(), dec.max(), _POINTS)
        for value, decimals in _round_values(ras[0], ras[-1], 240):
            yield np.stack(np.broadcast_arrays(value, decs), -1), _short(format_ra(value, decimals), "hms"), True
        for value, decimals in _round_values(decs[0], decs[-1], 3600):
            text = _short(format_dec(value, decimals), "\u00b0\u2032\u2033")
            yield np.stack(np.broadcast_arrays(ras, value), -1), text, False

    def _label(self, points: np.ndarray, text: str, is_ra: bool) -> None:
        """Where the line crosses its own axis, or else, as round a pole, on the line itself."""
        x, y = points.T
        beyond, along, length = (y - self.height, x, self.width) if is_ra else (x, y, self.height)
        before = np.flatnonzero(np.diff(beyond > 0))
        crossings = along[before] - beyond[before] * np.diff(along)[before] / np.diff(beyond)[before]
        inside = points[(x > 30) & (x < self.width - 30) & (y > 15) & (y < self.height - 15)]
        if len(crossings := crossings[(crossings > 0) & (crossings < length)]):
            at = float(crossings[0])
            label = Label(at, self.height, text, "below") if is_ra else Label(0, at, text, "left")
        elif len(inside):
            outermost = np.hypot(*(inside - [self.width / 2, self.height / 2]).T).argmax()
            x0, y0 = inside[outermost if is_ra else len(inside) // 2].tolist()
            label = Label(x0, y0, text, "inside")
        else:
            return
        if all(
            abs(label.x - other.x) > _LETTER_WIDTH * max(len(text), len(other.text))
            or abs(label.y - other.y) > 14
            or label.place != other.place
            for other in self.labels
        ):
            self.labels.append(label)


def _round_values(low: float, high: float, seconds_per_degree: int) -> Iterator[tuple[float, int]]:
    """Round angles between two, each with the decimals of a second that it needs."""
    low, high = (math.degrees(angle) * seconds_per_degree for angle in (low, high))
    steps = (
        np.append(_ROUND_SECONDS[_ROUND_SECONDS < 3 * 3600], [3 * 3600, 6 * 3600])
        if seconds_per_degree == 240
        else _ROUND_SECONDS
    )
    step = steps[min(int(np.searchsorted(steps, (high - low) / _MOST_LINES)), len(steps) - 1)]
    for count in range(math.ceil(low / step), math.floor(high / step) + 1):
        yield math.radians(count * step / seconds_per_degree), max(0, -math.floor(math.log10(step) + 1e-9))


def _short(position: str, marks: str) -> str:
    fields = position.split(":")
    while fields[1:] and fields[-1] == "00":
        fields.pop()
    return "".join(field + mark for field, mark in zip(fields, marks))


def _path(points: np.ndarray) -> str:
    return "M" + " ".join(f"{x:.1f} {y:.1f}" for x, y in points.tolist())
