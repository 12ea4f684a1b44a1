"""A window's part of the residual cube, as each facet in it sees it."""

from dataclasses import dataclass

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.deconvolve.islands.windows import IslandMap, Window
from facetflow.stages.deconvolve.psf_set import PsfSet
from facetflow.stages.deconvolve.solvers.sharpening import RADIUS, cut, sharpen, taps

_FORBIDDEN, _BLANK, _OTHERS, _OWN, _INVITED = (
    np.uint8(loops.PIXEL_STATES[name]) for name in ("forbidden", "blank", "others", "own", "invited")
)
_ONE_VIEW = np.ones((1, 1))


@dataclass(frozen=True)
class UserMask:
    mask: Mask | None  # None: every pixel
    is_strict: bool  # if not, it only adds to the automatic mask
    invites: bool = True  # if not, a peak in it must stand out as far as one in no mask


@dataclass
class Cutout:
    residual: np.ndarray  # (view * band, y, x), sharpened
    facets: list[int]  # one for each view; facets with the same gains share one
    coupling: np.ndarray  # (view, view)
    views: np.ndarray  # (y, x) uint8
    states: np.ndarray  # (y, x) uint8


class Cutter:
    def __init__(self, cube: Cube, plane: int, psfs: PsfSet, islands: IslandMap, user: UserMask | None) -> None:
        self._pixels, self._psfs, self._user, self._cell = np.asarray(cube.pixels)[:, plane], psfs, user, islands.cell
        self._taps = taps(psfs.is_well_sampled)
        self._margins = {one.facet: (one.x, one.y, np.asarray(one.values)[:, plane]) for one in cube.margins}
        self._islands = np.append(np.int32(-1), islands.islands)[islands.cells]

    def cut(self, window: Window, facet: int, is_plain: bool) -> Cutout:
        """`facet` has the first view. `is_plain` tells that it owns all the pixels that are needed."""
        box, padded = window.box, window.box.grown(RADIUS)
        pixels, states = cut(self._pixels, padded), self._states(window)
        if is_plain:
            return Cutout(sharpen(pixels, self._taps), [facet], _ONE_VIEW, np.zeros(box.shape, np.uint8), states)
        labels = self._psfs.facets.labels(padded)
        inner = labels[box.within(padded)]
        states[~self._psfs.usable[inner]] = _BLANK
        present = np.flatnonzero(np.bincount(inner.ravel() + 1)[1:])
        facets, view_of = [facet], np.zeros(len(self._psfs.usable), np.uint8)
        for other in present[self._psfs.usable[present]].tolist():
            alike = np.flatnonzero(self._psfs.coupling(other)[facets] == 1)
            view_of[other] = alike[0] if len(alike) else len(facets)
            facets += [] if len(alike) else [other]
        seen = loops.planes(len(facets) * len(pixels), *padded.shape)
        for view, owner in enumerate(facets):
            seen[view * len(pixels) : (view + 1) * len(pixels)] = pixels
            self._continue(seen[view * len(pixels) : (view + 1) * len(pixels)], owner, padded)
        coupling = np.array([self._psfs.coupling(owner)[facets] for owner in facets])
        return Cutout(sharpen(seen, self._taps), facets, coupling, view_of[inner], states)

    def _continue(self, pixels: np.ndarray, facet: int, box: Box) -> None:
        """Put the facet's own image in place of its neighbours', as far as its margin goes."""
        if facet in self._margins:
            x, y, values = self._margins[facet]
            first, last = np.searchsorted(y, np.array([box.y0, box.y1], y.dtype))
            inside = first + np.flatnonzero((x[first:last] >= box.x0) & (x[first:last] < box.x1))
            pixels[:, y[inside] - box.y0, x[inside] - box.x0] = values[:, inside]

    def _states(self, window: Window) -> np.ndarray:
        cell, box, core = self._cell, window.box, window.core
        x0, y0 = max(core.x0, 0), max(core.y0, 0)
        own = self._islands[y0 // cell : core.y1 // cell, x0 // cell : core.x1 // cell] == window.island
        own = np.where(own, _OWN, _OTHERS).repeat(cell, 0).repeat(cell, 1)
        states = np.full(box.shape, _OTHERS)
        states[y0 - box.y0 : y0 - box.y0 + len(own), x0 - box.x0 : x0 - box.x0 + own.shape[1]] = own
        if self._user:
            inside = np.ones(box.shape, bool) if self._user.mask is None else self._user.mask.pixels(box)
            states[inside & (states == _OWN) & self._user.invites] = _INVITED
            if self._user.is_strict:
                states[~inside] = _FORBIDDEN
        return states


def plain_windows(boxes: np.ndarray, facet: np.ndarray, psfs: PsfSet) -> np.ndarray:
    """Which of the boxes, (window, 4), lie with their rim in their own facet, judged at every few pixels of the rim."""
    rims = boxes + RADIUS * np.array([-1, 1, -1, 1]) - [0, 1, 0, 1]
    along = np.linspace(0, 1, 4)
    x, y = (np.rint(rims[:, k, None] + (rims[:, k + 1] - rims[:, k])[:, None] * along) for k in (0, 2))
    small = np.maximum(boxes[:, 1] - boxes[:, 0], boxes[:, 3] - boxes[:, 2]) <= 16 * psfs.beam
    return small & (psfs.facets.at(*np.broadcast_arrays(x[:, None], y[:, :, None])) == facet[:, None, None]).all((1, 2))
