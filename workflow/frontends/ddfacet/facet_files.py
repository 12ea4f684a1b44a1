"""DDFacet's files about facets: those that pipelines read, and the shifts and the square that they give."""

from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.regions import format_facets
from facetflow.stages.core.maths.geometry import ImageGrid, unit_vectors
from facetflow.stages.core.parsing.positions import nearest
from facetflow.stages.core.parsing.sexagesimal import format_dec, format_ra
from facetflow.stages.core.parsing.text import line_error, numbered_lines, parse_number, read_text
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import atomic_path, write_text

_COLUMNS = ("RA", "Dec", "the shift east", "the shift south")
_LARGEST_SHIFT = 200  # pixels
_STEPS = 64  # along a side of a square: a region's edges are great circles, which a row of pixels is not
_NODE = [("Name", "S200"), ("ra", float), ("dec", float), ("l", float), ("m", float), ("SumI", float), ("Cluster", int)]


def write_facet_files(name: str, facets: Facets) -> None:
    _, first, direction_of = np.unique(facets.directions, axis=0, return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first))[direction_of.ravel()]  # in the order in which the facets name them
    shown = [facet for facet, box in enumerate(facets.boxes) if not box.empty]
    write_text(Path(f"{name}.tessel.reg"), _outlines(facets, shown, numbers))
    centres = [(ra % (2 * np.pi), dec) for ra, dec in facets.centres[shown].tolist()]
    lines = [f"{format_ra(ra, 3)}, {format_dec(dec, 2, '.')}, {ra:.9f}, {dec:.9f}\n" for ra, dec in centres]
    write_text(Path(f"{name}.facetCoord.txt"), "".join(lines))
    nodes, directions = np.zeros(len(first), _NODE), facets.directions[np.sort(first)]
    (nodes["ra"], nodes["dec"]), (nodes["l"], nodes["m"], _) = directions.T, facets.grid.centre.lmn(directions).T
    with atomic_path(Path(f"{name}.NodesCat.npy")) as temporary, temporary.open("wb") as file:
        np.save(file, nodes)


def _outlines(facets: Facets, shown: list[int], numbers: np.ndarray) -> str:
    """For each facet a point with the numbers of the facet and its direction, and then a line for each edge."""
    grid = facets.grid
    lines = ["# Region file format: DS9 version 4.1", "fk4" if grid.centre.frame == "B1950" else "fk5"]
    for index, facet in enumerate(shown):
        ra, dec = np.degrees(facets.centres[facet])
        lines.append(f"point({ra % 360:.8f},{dec:.8f}) # text={{[F{index}_S{numbers[facet]}]}}")
        corners = np.degrees(grid.centre.radec(np.column_stack(grid.lm(*np.asarray(facets.outlines[facet]).T))))
        for edge in np.column_stack([corners, np.roll(corners, -1, 0)]):
            lines.append("line({:.8f},{:.8f},{:.8f},{:.8f})".format(*edge))
    return "\n".join([*lines, ""])


def read_shifts(path: Path) -> np.ndarray:
    """(row, 4): RA and Dec in radians, and the pixels by which to move the nearest facets east and south."""
    rows = []
    for number, line in numbered_lines(read_text(path, "list of facet shifts"), path):
        if not (words := line.partition("#")[0].split()):
            continue
        if len(words) != len(_COLUMNS):
            raise line_error(path, number, "expected four numbers with spaces between: RA, Dec and two shifts")
        try:
            rows.append(row := [parse_number(word, what) for word, what in zip(words, _COLUMNS)])
        except ValueError as error:
            raise line_error(path, number, error) from None
        if abs(row[0]) > 2 * np.pi + 1e-5 or abs(row[1]) > np.pi / 2 + 1e-5:
            raise line_error(path, number, f"{words[0]} {words[1]} is no position in radians. Convert it")
        if max(map(abs, row[2:])) > _LARGEST_SHIFT:
            raise line_error(path, number, f"a shift is over {_LARGEST_SHIFT} pixels. Check the fit and its unit")
    if not rows:
        raise InputError(f"{path} lists no shift. Give a line of RA, Dec and two shifts for each facet.")
    return np.array(rows)


def shifts_of(facets: Facets, rows: np.ndarray) -> np.ndarray:
    """(facet, 2) pixels in x, which grows westward, and in y."""
    return -rows[nearest(unit_vectors(rows[:, :2]), unit_vectors(facets.centres)), 2:]


def square_region(grid: ImageGrid, side: int) -> str:
    """A DS9 polygon round the central pixels, an odd number a side."""
    along, edge = np.linspace(-1, 1, _STEPS, endpoint=False), np.ones(_STEPS)
    l, m = np.concatenate([along, edge, -along, -edge]), np.concatenate([-edge, along, edge, -along])
    corners = grid.centre.radec(np.column_stack([l, m]) * grid.cell * side / 2)
    return format_facets([("square", corners, grid.centre.radec([0, 0]))], grid.centre)
