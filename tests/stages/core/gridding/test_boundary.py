"""The inner loops run without bounds checks, so they must refuse arrays that do not fit."""

from dataclasses import replace

import numpy as np
import pytest

from facetflow.ext.gridder_baseline import LANES, MAX_CHANNELS
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.engine import Engine, Prepared, largest_w
from facetflow.stages.core.gridding.kernels.planes import TileGrid
from facetflow.stages.core.gridding.plan.tiles import Group, Tile
from support.gridding import random_chunk, random_facets


def test_arrays_that_do_not_fit_are_refused(variant):
    rng, engine, loops = np.random.default_rng(1), Engine(1e-3), kernels()
    chunk = random_chunk(rng, np.linspace(1.4e8, 1.6e8, 6), 2000)
    tile = Tile.around(0, random_facets(rng, 40, 40, 4e-4, 1)[0].grid, np.array([0, 39]), np.array([0, 39]))
    prepared, group = Prepared(engine, chunk), Group.of([tile])
    nodes, table, data = prepared.nodes(group), prepared.gains.table([0]), chunk.values["I"]
    grid, values = TileGrid(tile, engine.kernel, largest_w(nodes)), np.zeros((1, 2 * nodes.count), np.float32)
    spectra, offsets = np.ones((len(nodes.channels.node_wavenumbers), LANES), np.float32), np.zeros((1, 3, LANES))

    def average(chunk=chunk, data=data, table=table, out=values):
        loops.average_data(nodes, chunk, [data], 1, table, 0, group.centres, out)

    average()
    assert values.any()
    for call in [
        lambda: average(chunk=chunk.rows(slice(5))),
        lambda: average(data=data[:-1]),
        lambda: average(data=data.astype(complex)),
        lambda: average(data=np.asfortranarray(data)),
        lambda: average(table=replace(table, antenna2=table.antenna2 + 1)),
        lambda: average(table=replace(table, slot=table.slot - 1)),
        lambda: average(out=values[:, 2:]),
        lambda: loops.add_prediction(
            nodes, chunk, [np.broadcast_to(data, data.shape)], 1, table, 0, group.centres, values
        ),
        lambda: loops.sum_response(chunk.weight[1:], 1, table, 1),
        lambda: loops.spread(grid, [(nodes, values[0, 2:])], np.zeros(len(grid.floats), np.int32)),
        lambda: loops.gather(grid, [(nodes, np.zeros(3), spectra, values[0])], None, 0),
        lambda: loops.mark_blocks(grid, [(nodes, np.zeros(3))], np.zeros((1, 1), np.float32), None, 0),
        lambda: loops.sum_response_by_run(chunk.weight, 1, table, 1, np.array([0, len(data) + 1])),
        lambda: nodes.time_nodes(chunk.time[1:]),
        lambda: loops.sum_components(nodes, offsets, spectra[1:], None, None, np.zeros(3), values[0]),
        lambda: loops.add_plane(spectra, 1, spectra, 1, spectra, False),
        lambda: Prepared(engine, random_chunk(rng, np.linspace(1e8, 2e8, MAX_CHANNELS + 1), 100)).nodes(group),
    ]:
        with pytest.raises(ValueError, match="the gridder needs"):
            call()
