"""Groups pixels into islands, merges those that the PSF couples, and cuts large ones into overlapping windows."""

from dataclasses import dataclass

import numpy as np

from facetflow.ext.minor import label_pixels
from facetflow.stages.deconvolve.field import Field
from facetflow.stages.deconvolve.needs import LARGEST_WINDOW
from facetflow.stages.deconvolve.solvers.convolution import bounding_box

_SMALLEST_WINDOW = 16
_COUPLING = 0.3  # of the PSF between two islands' peaks
_LARGEST_MERGED = 2000  # pixels


@dataclass(frozen=True)
class Window:
    """Pixels that are solved for together: an island, or a part of a large one."""

    x: np.ndarray
    y: np.ndarray
    psf: int
    turn: int  # windows of one turn share no pixel


def find_windows(field: Field, x: np.ndarray, y: np.ndarray, link: int = 1, merge: bool = False) -> list[Window]:
    """Of pixels sorted by y and x, by turn and then brightest first. Pixels within `link` are in one island."""
    optics = field.optics
    brightness = field.strength(x, y) + np.abs(field.model[:, y, x]).mean(0)

    def psf_of(members: np.ndarray) -> int:
        peak = members[np.argmax(brightness[members])]
        return optics.psf_at(x[peak], y[peak])

    islands = _groups(label_pixels(x, y, link))
    psfs = [psf_of(members) for members in islands]
    if merge:
        peaks = np.array([members[np.argmax(brightness[members])] for members in islands], int)
        groups = _groups(_merge_coupled(field, x[peaks], y[peaks], psfs, [len(members) for members in islands]))
        psfs = [psfs[group[np.argmax(brightness[peaks[group]])]] for group in groups]
        islands = [np.sort(np.concatenate([islands[index] for index in group])) for group in groups]
    parts = []
    for members, psf in zip(islands, psfs):
        pieces = _cut(x[members], y[members], _window_side(field, psf))
        parts += [(turn, members[piece], psf if len(pieces) == 1 else psf_of(members[piece])) for turn, piece in pieces]
    parts.sort(key=lambda part: (part[0], -brightness[part[1]].max()))
    return [Window(x[members], y[members], psf, turn) for turn, members, psf in parts]


def _window_side(field: Field, psf: int) -> int:
    """Only within a stamp's reach is the PSF matrix exact, and so positive."""
    return int(np.clip(field.optics.reach(psf) + 1, _SMALLEST_WINDOW, LARGEST_WINDOW))


def _groups(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def _merge_coupled(field: Field, x: np.ndarray, y: np.ndarray, psfs: list[int], sizes: list[int]) -> np.ndarray:
    """A label for each island, from their peaks. The strongest pairs join first, while the result stays small."""
    optics, order = field.optics, np.argsort(y, kind="stable")
    pairs = []
    for psf in sorted(set(psfs)):
        stamp, reach, share = optics.stamp(psf), optics.reach(psf), optics.share(psf)
        limit, own = min(reach, _window_side(field, psf) // 2), share @ stamp[:, reach, reach]
        for one in np.flatnonzero(np.equal(psfs, psf)):
            near = order[slice(*np.searchsorted(y, [y[one] - limit, y[one] + limit + 1], sorter=order))]
            near = near[(np.abs(x[near] - x[one]) <= limit) & (near > one)]
            coupling = np.abs(share @ stamp[:, y[near] - y[one] + reach, x[near] - x[one] + reach]) / own
            strongest = np.argsort(-coupling)[: min(8, np.count_nonzero(coupling > _COUPLING))]
            pairs += [(-coupling[index], one, near[index]) for index in strongest]
    labels, members = np.arange(len(x)), {index: [index] for index in range(len(x))}
    for _, one, other in sorted(pairs):
        kept, joined = labels[one], labels[other]
        if kept != joined and sizes[kept] + sizes[joined] <= _LARGEST_MERGED:
            sizes[kept] += sizes[joined]
            labels[members[joined]] = kept
            members[kept] += members.pop(joined)
    return labels


def _cut(x: np.ndarray, y: np.ndarray, side: int) -> list[tuple[int, np.ndarray]]:
    """The turn and the pixels of each window. Neighbours overlap by a quarter or more, so that no seam is left."""
    box = bounding_box(x, y)
    if max(box.shape) <= side:
        return [(0, np.arange(len(x)))]
    pieces = []
    for row, (top, bottom) in enumerate(_spans(box.y0, box.y1, side)):
        first, last = np.searchsorted(y, [top, bottom])
        for column, (left, right) in enumerate(_spans(box.x0, box.x1, side)):
            inside = first + np.flatnonzero((x[first:last] >= left) & (x[first:last] < right))
            if len(inside):
                pieces.append((2 * (row % 2) + column % 2, inside))
    return pieces


def _spans(start: int, end: int, side: int) -> list[tuple[int, int]]:
    overlap = side // 4
    count = max(1, -(-(end - start - overlap) // (side - overlap)))
    edges = np.linspace(start, end - overlap, count + 1).astype(int)
    return [(start, end)] if count == 1 else list(zip(edges[:-1], edges[1:] + overlap))
