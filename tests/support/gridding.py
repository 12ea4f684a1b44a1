"""Random observations for the gridder, and the measurement equation as a plain sum that shares no code with it."""

from dataclasses import replace

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.jones import JonesFactor

C = 299792458.0
DECLINATION = 0.8
COHERENCY = {
    "linear": {"I": [[1, 0], [0, 1]], "Q": [[1, 0], [0, -1]], "U": [[0, 1], [1, 0]], "V": [[0, 1j], [-1j, 0]]},
    "circular": {"I": [[1, 0], [0, 1]], "V": [[1, 0], [0, -1]], "Q": [[0, 1], [1, 0]], "U": [[0, 1j], [-1j, 0]]},
}


def complex_noise(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype("c8")


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def track(baselines, seconds):
    """uvw, (baseline, time, 3), as the Earth turns."""
    x, y, z = baselines.T[:, :, None]
    sin, cos = np.sin(7.2921159e-5 * seconds), np.cos(7.2921159e-5 * seconds)
    radial = cos * x - sin * y
    sin_dec, cos_dec = np.sin(DECLINATION), np.cos(DECLINATION)
    return np.stack([sin * x + cos * y, cos_dec * z - sin_dec * radial, cos_dec * radial + sin_dec * z], -1)


def random_chunk(rng, frequencies, longest, antennas=5, dumps=24, interval=20.0, feeds="linear", flagged=0.1):
    """Two scans of an array with a dense core, with noise for data and uneven weights."""
    positions = rng.normal(size=(antennas, 3)) * longest / 3 * np.geomspace(0.02, 1, antennas)[:, None]
    first, second = np.triu_indices(antennas, 1)
    seconds = np.arange(dumps) * interval + 5000 * (np.arange(dumps) >= 0.7 * dumps)
    uvw = track(positions[second] - positions[first], seconds).reshape(-1, 3)
    shape = (len(uvw), len(frequencies))
    weight = (rng.uniform(0.2, 2, shape) * (rng.random(shape) >= flagged)).astype("f4")
    return Chunk(
        uvw=uvw,
        time=5e9 + np.tile(seconds, len(first)),
        interval=np.full(len(uvw), interval),
        antenna1=np.repeat(first, dumps).astype("i4"),
        antenna2=np.repeat(second, dumps).astype("i4"),
        usable=np.ones(len(uvw), bool),
        frequencies=np.asarray(frequencies, float),
        widths=np.full(len(frequencies), np.diff(frequencies).min(initial=1e6)),
        weight=weight,
        values={stokes: complex_noise(rng, shape) for stokes in "IQUV"},
        feeds=feeds,
    )


def random_facets(rng, width, height, cell, count, blend=0.0):
    """Voronoi cells of random pixels."""
    grid = ImageGrid(width, height, cell, Direction(1.0, DECLINATION))
    seeds = rng.uniform(0, [width, height], (count, 2))
    y, x = np.mgrid[:height, :width]
    labels = np.argmin(np.hypot(x[..., None] - seeds[:, 0], y[..., None] - seeds[:, 1]), axis=-1)
    labels[np.hypot(*grid.lm(x, y)) >= 1] = -1
    runs = []
    for row, line in enumerate(labels):
        starts = np.flatnonzero(np.diff(line, prepend=-2))
        runs += [(row, a, b, line[a]) for a, b in zip(starts, [*starts[1:], width]) if line[a] >= 0]
    centres = grid.centre.radec(np.stack(grid.lm(*seeds.T), -1))
    names = tuple(map(str, range(count)))
    return Facets(grid, centres, centres, names, [np.zeros((0, 2))] * count, np.int32(runs), blend), labels


def random_factor(rng, chunk, facets, entries, law="matrix", cells=3, unsolved=0.0):
    shape = (facets, 4, cells, chunk.antenna2.max() + 1, entries)
    if law == "matrix":
        values = 0.4 * complex_noise(rng, shape) + np.float32({1: [1], 2: [1, 1], 4: [1, 0, 0, 1]}[entries])
    else:
        values = rng.normal(size=shape) * {"tec": 0.3, "clock": 3e-8, "rotationmeasure": 1, "tec3rd": 1e3}[law]
    values[rng.random(shape[:-1]) < unsolved] = np.nan
    time_edges = np.sort(rng.choice(chunk.time, 3)) + 0.5
    frequency_edges = np.sort(rng.choice(chunk.frequencies, cells - 1)) + 0.5
    return JonesFactor(
        law, law, values, time_edges, frequency_edges, rng.permutation(shape[3]), rng.permutation(facets)
    )


def with_gains(chunk, *factors):
    return replace(chunk, jones=factors)


def jones_matrices(chunk, antennas, facet):
    """(row, chan, 2, 2); zero where there is no solution."""
    product, nu = np.broadcast_to(np.eye(2), (*chunk.weight.shape, 2, 2)), chunk.frequencies[:, None]
    for factor in chunk.jones:
        slot = (chunk.time[:, None] >= factor.time_edges).sum(1)[:, None]
        cell = (nu >= factor.frequency_edges).sum(1)
        values = factor.values[factor.direction_index[facet], slot, cell, factor.antenna_index[antennas][:, None]]
        if factor.law == "rotationmeasure":
            angle = (values * (C / nu) ** 2)[..., None]
            turn = np.array([[0, -1], [1, 0]] if chunk.feeds == "linear" else [[1j, 0], [0, -1j]])
            product = product @ (np.cos(angle) * np.eye(2) + np.sin(angle) * turn)
            continue
        if factor.law != "matrix":
            per_unit = {"tec": -8.44797245e9 / nu, "clock": 2 * np.pi * nu, "tec3rd": -1e21 / nu**3}[factor.law]
            values = np.exp(1j * values * per_unit)
        full = values.shape[-1] == 4
        product = product @ (values.reshape(*values.shape[:2], 2, 2) if full else values[..., None] * np.eye(2))
    return np.nan_to_num(product)


def mueller(chunk, facet, stokes):
    """(4, row, chan): the I, Q, U and V visibilities of 1 Jy of `stokes` at the phase centre."""
    first, second = (jones_matrices(chunk, antennas, facet) for antennas in (chunk.antenna1, chunk.antenna2))
    seen = first @ np.array(COHERENCY[chunk.feeds][stokes]) @ second.conj().swapaxes(-1, -2)
    return np.array([np.sum(seen * np.conj(COHERENCY[chunk.feeds][s]), axis=(-1, -2)) / 2 for s in "IQUV"])


def fringe(uvw, frequencies, l, m):
    return np.exp(2j * np.pi * (uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1])[..., None] * frequencies / C)


def pixel_fringe(chunk, grid, x, y):
    return fringe(chunk.uvw, chunk.frequencies, (grid.width // 2 - x) * grid.cell, (y - grid.height // 2) * grid.cell)


def exact_image(chunk, grid, labels, stokes, x, y):
    data = np.array([chunk.values[s] for s in "IQUV"]) * chunk.weight
    corrected = {facet: np.sum(mueller(chunk, facet, stokes).conj() * data, axis=0) for facet in set(labels[y, x])}
    return np.array([np.vdot(pixel_fringe(chunk, grid, i, j), corrected[labels[j, i]]).real for i, j in zip(x, y)])


def exact_visibilities(chunk, grid, labels, stokes, image):
    """(4, row, chan) for a sparse image, (stokes, y, x)."""
    return sum(
        image[index, y, x] * mueller(chunk, labels[y, x], stokes[index]) * pixel_fringe(chunk, grid, x, y)
        for index, y, x in zip(*np.nonzero(image))
    )


def stacked(chunk, values):
    return np.array([values.get(stokes, np.zeros(chunk.weight.shape)) for stokes in "IQUV"])
