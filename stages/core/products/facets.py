"""The facets of an image: which pixels each owns, and the directions at which its Jones terms are taken."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from facetflow.ext.runs import paint_grown, paint_values
from facetflow.stages.core.maths.geometry import Box, ImageGrid, unit_vectors
from facetflow.stages.core.products.base import Product

BLEND_REACH = 3  # in units of the blend's sigma
OUTLIER_REACH = 64  # pixels from the centre of an outlier's facet to its edge


@dataclass(frozen=True)
class Facets(Product):
    """Positions are in the frame of the grid. A facet may own no pixel: it then serves a source off the image."""

    KIND = "facets"

    grid: ImageGrid
    centres: np.ndarray  # (facet, 2) RA and Dec at which the beam is taken
    directions: np.ndarray  # (facet, 2) RA and Dec; the facet uses the solutions nearest to this
    names: tuple[str, ...]
    outlines: Sequence[np.ndarray]  # per facet (vertex, 2): x and y in pixels, for drawing
    runs: np.ndarray  # (run, 4) int32: y, x0, x1, facet, sorted. Each pixel above the horizon is in exactly one.
    blend: float = 0.0  # sigma in pixels
    outlier_pixels: np.ndarray | None = None  # (outlier, 2) x and y, off the image, of the centres of the last facets
    beam_on_image: bool = False  # whether the beam is applied to images and models, in place of each facet's data
    pointings: np.ndarray | None = None  # (pointing, 2) RA and Dec, if the run's fields or sets differ in their beams
    in_view: np.ndarray | None = None  # (facet,) bool, likewise: whether any of those sees the facet
    interpolate: bool = False  # whether solutions are interpolated to `directions`, and not taken from the nearest

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def margin(self) -> int:
        """Pixels by which blending carries a facet beyond those that it owns."""
        return int(np.ceil(BLEND_REACH * self.blend))

    @cached_property
    def boxes(self) -> list[Box]:
        """The bounding box of the pixels that each facet owns."""
        y, x0, x1, facet = self.runs.T.astype(np.int64, "C")  # `at` is quick only with arrays of one type
        limits = np.tile([self.grid.width, 0, self.grid.height, 0], (len(self), 1))
        for column, (bound, values) in enumerate(zip([np.minimum, np.maximum] * 2, [x0, x1, y, y + 1])):
            bound.at(limits[:, column], facet, values)
        return [Box(*row) for row in limits.tolist()]

    @property
    def outlier_boxes(self) -> dict[int, Box]:
        """By facet. They overlap no other, but may overlap the image, whose pixels they do not own."""
        places = [] if self.outlier_pixels is None else self.outlier_pixels.tolist()
        first = len(self) - len(places)
        return {first + k: Box(x, x + 1, y, y + 1).grown(OUTLIER_REACH) for k, (x, y) in enumerate(places)}

    def outlier_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The outlier's facet whose box holds each position, in fractional pixels; or -1."""
        found = np.full(np.shape(x), -1)
        for facet, box in self.outlier_boxes.items():
            found[(box.x0 <= x + 0.5) & (x + 0.5 < box.x1) & (box.y0 <= y + 0.5) & (y + 0.5 < box.y1)] = facet
        return found

    @cached_property
    def radii(self) -> np.ndarray:
        """(facet,) radians from each centre to the farthest corner of its box; 0 for one with no pixel."""
        x0, x1, y0, y1 = np.array([(box.x0, box.x1, box.y0, box.y1) for box in self.boxes]).T - 0.5
        corners = self.grid.centre.radec(np.stack(self.grid.lm([x0, x0, x1, x1], [y0, y1, y0, y1]), -1))
        chords = np.linalg.norm(unit_vectors(corners) - unit_vectors(self.centres), axis=-1).max(0)
        return np.where(x1 > x0, 2 * np.arcsin(np.minimum(chords / 2, 1)), 0)

    @cached_property
    def _starts(self) -> np.ndarray:
        return self.runs[:, 0].astype(np.int64) * self.grid.width + self.runs[:, 1]

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The owner of each integer pixel; -1 off the image or beyond the horizon."""
        x, y = np.asarray(x, np.int64), np.asarray(y, np.int64)
        run = self.runs[np.searchsorted(self._starts, y * self.grid.width + x, "right") - 1]
        return np.where((run[..., 0] == y) & (run[..., 1] <= x) & (x < run[..., 2]), run[..., 3], -1)

    @cached_property
    def _plain_runs(self) -> np.ndarray:
        return np.ascontiguousarray(self.runs, np.int32)

    @cached_property
    def runs_by_facet(self) -> list[np.ndarray]:
        runs = self._plain_runs.take(
            np.argsort(self.runs[:, 3].astype(np.min_scalar_type(len(self))), kind="stable"), 0
        )
        return np.split(runs, np.searchsorted(runs[:, 3], np.arange(1, len(self))))

    def labels(self, box: Box) -> np.ndarray:
        """(y, x) int32: `at` for every pixel of a box."""
        return self._painted(box, np.append(np.arange(len(self), dtype=np.int32), np.int32(-1)))

    def per_pixel(self, box: Box, values: np.ndarray, ownerless: float) -> np.ndarray:
        """(y, x) float32: the value of each pixel's facet."""
        return self._painted(box, np.append(values, ownerless).astype(np.float32).view(np.int32)).view(np.float32)

    def stepped(self, box: Box, values: np.ndarray, ownerless: float) -> np.ndarray:
        """As `per_pixel`, but where facets are blended each counts by its share."""
        if not self.blend:
            return self.per_pixel(box, values, ownerless)
        blended = self.per_pixel(box, np.zeros(len(self)), ownerless)
        for facet, own in enumerate(self.boxes):
            if not own.empty and not (part := own.grown(self.margin) & box).empty:
                blended[part.within(box)] += np.float32(values[facet]) * self.share(facet, part)
        return blended

    def _painted(self, box: Box, values: np.ndarray) -> np.ndarray:
        first, last = np.searchsorted(self._starts, np.array([box.y0, box.y1]) * self.grid.width)
        paint_values(self._plain_runs[first:last], values, box.x0, box.y0, image := np.empty(box.shape, np.int32))
        return image

    def owns(self, facet: int, box: Box, width: int = 0) -> np.ndarray:
        """(y, x) bool: the pixels that the facet owns, and all within `width` of one in x and y."""
        paint_grown(self.runs_by_facet[facet], width, 1, box.x0, box.y0, image := np.zeros(box.shape, np.uint8))
        return image.view(bool)

    def share(self, facet: int, box: Box) -> np.ndarray:
        """(y, x) float32: this facet's part in each pixel. The parts of all facets sum to 1."""
        if not self.blend:
            return self.owns(facet, box).astype(np.float32)
        from scipy.ndimage import gaussian_filter

        labels = self.labels(outer := box.grown(self.margin))
        own, anyone = (
            gaussian_filter(mask.astype(np.float32), self.blend, mode="constant", radius=self.margin)[box.within(outer)]
            for mask in (labels == facet, labels >= 0)
        )
        return np.divide(own, anyone, out=np.zeros_like(own), where=labels[box.within(outer)] >= 0)

    def clear_of_horizon(self, pixels: int) -> bool:
        """Whether the image, grown by so many pixels on each side, is all above the horizon."""
        return bool(np.hypot(*self.grid.lm(-pixels, -pixels)) < 1)  # no corner is further from the centre

    def margin_pixels(self, facet: int, box: Box, width: int) -> np.ndarray:
        """(y, x) bool: the pixels that the facet does not own, but that lie within `width` in x and y of one it owns.

        They are above the horizon. They may be beyond the edge of the image, if the horizon is clear of that.
        """
        near = self.owns(facet, box, width)
        paint_grown(self.runs_by_facet[facet], 0, 0, box.x0, box.y0, near.view(np.uint8))
        return near if self.clear_of_horizon(width) else near & (self.labels(box) >= 0)
