"""Small Measurement Sets with any visibilities, and plain access to their columns."""

import numpy as np
from casacore import tables

from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.simulate.arrays import spiral_array, track, transit_time
from facetflow.stages.simulate.writer import Chunk, Setup, write_ms

C = 299792458.0
CENTRE = Direction(np.radians(150.0), np.radians(50.0))
LINEAR, CIRCULAR = ("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL")


def make_ms(
    path,
    visibilities=None,
    *,
    windows=(np.linspace(140e6, 160e6, 6),),  # noqa: B008
    correlations=LINEAR,
    centre=CENTRE,
    antennas=8,
    radius=2000.0,
    dumps=12,
    interval=60.0,
    span=None,
    weight=1.0,
    flag=False,
    autocorrelations=False,
):
    """Writes a set and returns its path. Stations are named ST000, ST001 and so on.

    `visibilities`, `weight` and `flag` are values or functions of (rows, frequencies), broadcast to (row, chan, corr);
    `rows` has time, interval, antenna1, antenna2 and uvw. The default is 1 Jy at the centre. The dumps are adjacent,
    or spread over `span` seconds.
    """
    array = spiral_array(antennas, radius)
    times = transit_time(array, centre) + (np.arange(dumps) - dumps // 2) * (span / dumps if span else interval)
    rows = track(array, centre, times, interval, autocorrelations)
    if visibilities is None:
        visibilities = point_sources([(0, 0, 1)], correlations)
    windows = [np.asarray(window, float) for window in windows]
    chunks = [
        Chunk(rows, *(part(rows, window) if callable(part) else part for part in (visibilities, weight, flag)), number)
        for number, window in enumerate(windows)
    ]
    write_ms(path, Setup(array, [centre], windows, tuple(correlations)), chunks)
    return path


def point_sources(sources, correlations=LINEAR):
    """Visibilities for `make_ms` of flat-spectrum sources, each (l, m, I) or (l, m, I, Q, U, V)."""

    def visibilities(rows, frequencies):
        total = 0
        for l, m, *flux in sources:
            i, q, u, v = [*flux, 0, 0, 0][:4]
            products = {"XX": i + q, "XY": u + 1j * v, "YX": u - 1j * v, "YY": i - q, "I": i}
            products |= {"RR": i + v, "RL": q + 1j * u, "LR": q - 1j * u, "LL": i - v}
            total = total + fringe(rows.uvw, frequencies, l, m)[..., None] * [products[name] for name in correlations]
        return total

    return visibilities


def fringe(uvw, frequencies, l, m):
    """(row, chan): the visibility of 1 Jy at (l, m)."""
    n_minus_one = -(l * l + m * m) / (1 + np.sqrt(1 - l * l - m * m))
    return np.exp(2j * np.pi / C * np.outer(uvw @ [l, m, n_minus_one], frequencies))


def open_table(path, write=False):
    return tables.table(str(path), readonly=not write, ack=False)


def get_column(path, name):
    with open_table(path) as table:
        return table.getcol(name)


def put_column(path, name, values):
    with open_table(path, write=True) as table:
        table.putcol(name, np.ascontiguousarray(values))
