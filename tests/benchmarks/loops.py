"""The arithmetic rate of the inner loops on one core, beside that of the BLAS's matrix product."""

import timeit

import numpy as np

from facetflow.ext.gridder_baseline import LANES
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.engine import Engine, Prepared, largest_w
from facetflow.stages.core.gridding.kernels.planes import TileGrid
from facetflow.stages.core.gridding.plan.tiles import Group, Tile
from facetflow.stages.core.maths.geometry import Direction, ImageGrid

BASELINES, DUMPS, CHANNELS = 400, 32, 128


def _best(action):
    return min(timeit.repeat(action, number=1, repeat=7))


def rates():
    """Billions of floating-point operations a second. Only the operations of the innermost loops are counted."""
    rng, rows = np.random.default_rng(1), BASELINES * DUMPS
    angle = np.repeat(rng.uniform(0, 7, BASELINES), DUMPS) + np.tile(np.arange(DUMPS), BASELINES) * 6e-4
    chunk = Chunk(
        uvw=6000 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]),
        time=np.tile(np.arange(DUMPS) * 8.0, BASELINES),
        interval=np.full(rows, 8.0),
        antenna1=np.zeros(rows, np.int32),
        antenna2=np.repeat(np.arange(1, BASELINES + 1, dtype=np.int32), DUMPS),
        usable=np.ones(rows, bool),
        frequencies=np.linspace(140e6, 152e6, CHANNELS),
        widths=np.full(CHANNELS, 1e5),
        weight=np.ones((rows, CHANNELS), np.float32),
    )
    data = [np.ones((rows, CHANNELS), np.complex64)]
    tile = Tile.around(0, ImageGrid(6000, 6000, 2e-5, Direction(0, 1)), np.array([0, 700] * 2), np.repeat([0, 700], 2))
    engine, group = Engine(1e-4), Group.of([tile] * LANES)
    prepared = Prepared(engine, chunk)
    nodes, table = prepared.nodes(group), prepared.gains.table(group.facets)
    values = np.empty((LANES, nodes.count), np.complex64)
    averaging = _best(lambda: kernels().average_data(nodes, chunk, data, 1, table, 0, group.centres, values.view("f4")))
    grid = TileGrid(tile, engine.kernel, largest_w(nodes))
    spreading = _best(lambda: grid.add([(nodes, values[0])]))

    # A sample and tile: 4 for the phasor, 6 to apply it, 2 to fold, and 2 for each node of its piece of the band.
    per_sample = 12 + 2 * nodes.mean_nodes_per_piece
    matrix = np.ones((1500, 1500), np.float32)
    return {
        "averaging": rows * CHANNELS * LANES * per_sample / averaging / 1e9,
        "spreading": nodes.count * 36 * 4 * 2 / spreading / 1e9,  # 36 cells of two complex planes
        "matrix product": 2 * 1500**3 / _best(lambda: matrix @ matrix) / 1e9,
    }
