"""A tiny polarised field for the WSClean front end, with sources between pixels and two facets."""

import shutil

import numpy as np
from astropy.io import fits

from support.jones import write_h5parm
from support.measurement_sets import CENTRE, fringe, make_ms, open_table, point_sources

SIZE, CELL = 64, np.radians(45 / 3600)
GRID = f"-size {SIZE} {SIZE} -scale 45asec"
CHANNELS = np.linspace(1.2e9, 1.41e9, 8)
EAST, WEST = (13.5, 7.3, 2.0, 0.4, -0.2, 0.1), (-15.0, -9.0, 1.0)  # pixels east and north, then I, Q, U, V in Jy
EAST_GAIN = 1.2
SOLUTIONS = "-facet-regions facets.reg -apply-facet-solutions gains.h5 amplitude000,phase000"
DUMPS, ANTENNAS = 16, 12


def position(east, north):
    return CENTRE.radec([east * CELL, north * CELL])


def write_field(folder):
    """obs.ms, gains.h5, facets.reg, and east.reg with that facet alone."""
    seen = [(EAST[0] * CELL, EAST[1] * CELL, *np.multiply(EAST[2:], EAST_GAIN**2)), (*np.multiply(WEST[:2], CELL), 1)]
    ms = make_ms(
        folder / "obs.ms", point_sources(seen), windows=[CHANNELS], antennas=ANTENNAS, radius=150, dumps=DUMPS, span=2e4
    )
    with open_table(ms / "OBSERVATION", write=True) as table:
        table.putcell("TELESCOPE_NAME", 0, "MeerKAT")
    directions = {"west": position(-16, 0), "east": position(16, 0)}
    axes = {"time": [0.0], "freq": [1.3e9], "ant": [f"ST{k:03}" for k in range(ANTENNAS)], "dir": list(directions)}
    ones = np.ones((1, 1, ANTENNAS, 2))
    tables = {"amplitude000": ("amplitude", axes, ones * [1, EAST_GAIN]), "phase000": ("phase", axes, 0 * ones)}
    write_h5parm(folder / "gains.h5", tables, {name: tuple(at) for name, at in directions.items()})
    shapes = {}
    for name, side in ("west", -40), ("east", 40):
        corners = [position(*corner) for corner in ((0.5, -40), (side, -40), (side, 40), (0.5, 40))]
        shapes[name] = f"polygon({_degrees(corners)})\npoint({_degrees(directions[name])}) # text={{{name}}}\n"
    (folder / "facets.reg").write_text("fk5\n" + "".join(shapes.values()))
    (folder / "east.reg").write_text("fk5\n" + shapes["east"])
    return folder


def _degrees(radec):
    return ",".join(f"{angle:.9f}" for angle in np.degrees(radec).ravel())


def copy_field(field, folder):
    shutil.copytree(field, folder, dirs_exist_ok=True)
    return folder


def plane(path):
    return fits.getdata(path)[0, 0].astype(float)


def peak_near(path, source):
    """The pixel of largest size beside a source."""
    x, y = round(SIZE // 2 - source[0]), round(SIZE // 2 + source[1])
    near = plane(path)[y - 1 : y + 2, x - 1 : x + 2].ravel()
    return near[np.abs(near).argmax()]


def direct_sum(image, uvw, frequencies, cell=CELL):
    """(row, chan): the visibilities of an image in Jy/pixel."""
    height, width = image.shape
    pixels = zip(*np.nonzero(image))
    return sum(
        image[y, x] * fringe(uvw, frequencies, (width // 2 - x) * cell, (y - height // 2) * cell) for y, x in pixels
    )


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
