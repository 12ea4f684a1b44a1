"""Gathers each facet's margin from its tiles, and normalises it as the facet's own pixels are."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from facetflow.stages.core.products.bulk import Pieces
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Margin, Response, TileImage
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.normalize.needs import STRIP_PIXELS
from facetflow.stages.normalize.stitch import tiles_by_plane


class FacetMargins(Sequence[Margin]):
    """Each margin is made when it is asked for, so that writing a cube holds only a few at a time."""

    def __init__(
        self, tiles: Sequence[TileImage], response: Response, facets: Facets, stokes: str, width: int, threads: int = 1
    ) -> None:
        by_facet = defaultdict(list)
        for tile in tiles:
            if tile.margin is not None:
                by_facet[tile.facet].append(tile)
        self._tiles = sorted(by_facet.items())
        self._divisors = response.divisors
        self._facets, self._stokes, self._width, self._threads = facets, stokes, width, threads

    def __len__(self) -> int:
        return len(self._tiles)

    def __iter__(self) -> Iterator[Margin]:
        return ordered_map(self.__getitem__, range(len(self)), self._threads)

    def __getitem__(self, index: Any) -> Any:
        facet, tiles = self._tiles[index]
        places, coordinates, count = {}, [], 0
        for box in dict.fromkeys(tile.box for tile in tiles):  # those of shards that split the data may overlap
            inside = np.flatnonzero(self._facets.margin_pixels(facet, box, self._width))
            coordinates.append(np.array(np.divmod(inside, box.shape[1])) + np.array([[box.y0], [box.x0]]))
            places[box] = slice(count, count := count + len(inside))
        y, x = np.concatenate(coordinates, axis=1).astype(np.int32)
        order = pixel = np.arange(count)
        if len(places) > 1:
            _, order, pixel = np.unique((y.astype(np.int64) << 32) + x, return_index=True, return_inverse=True)
        divisors = self._divisors[facet]
        shape = (len(divisors), len(self._stokes), len(order))

        def planes() -> Iterator[tuple[Any, np.ndarray]]:
            by_plane = tiles_by_plane(tiles, self._stokes)
            for band, letter in np.ndindex(shape[:2]):
                values = np.zeros(count, np.float32)
                for tile in by_plane[band, letter] if divisors[band] > 0 else []:
                    if tile.margin is None or tile.margin.shape != values[places[tile.box]].shape:
                        raise InputError(
                            "The facet images were made for other facets than those given. Give the files of one run."
                        )
                    values[places[tile.box]] += np.float32(1 / divisors[band]) * tile.margin[...]
                yield (band, letter), np.bincount(pixel, values).astype(np.float32)

        if math.prod(shape) > STRIP_PIXELS:
            return Margin(facet, x[order], y[order], Pieces(shape, np.float32, planes()))
        return Margin(facet, x[order], y[order], np.reshape([values for _, values in planes()], shape))
