"""A model's points and Gaussians: which facet each is in, and what it predicts."""

from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.prediction import Predictor
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, Direction, ImageGrid
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import facets_at
from facetflow.stages.degrid_predict.sky import arrange_sky
from facetflow.stages.tessellate.polygons import pixel_runs, voronoi_cells
from support.gridding import random_chunk, random_facets, relative_error


def test_a_position_is_in_the_facet_of_its_nearest_direction():
    rng = np.random.default_rng(1)
    facets, _ = random_facets(rng, 60, 50, 1e-4, 9)
    sites = rng.uniform(0, 50, (9, 2))
    cells = voronoi_cells(sites, (-0.5, -0.5, 59.5, 49.5))
    outlines = [np.array(cell.exterior.coords[:-1]) for cell in cells]
    facets = replace(facets, runs=pixel_runs(cells, facets.grid), outlines=outlines)
    x, y = rng.uniform(-0.5, [59.5, 49.5], (20000, 2)).T
    nearest = np.hypot(x[:, None] - sites[:, 0], y[:, None] - sites[:, 1]).argmin(1)

    assert np.array_equal(facets_at(facets, x, y), nearest)
    assert not np.array_equal(facets.at(np.rint(x), np.rint(y)), nearest)
    assert facets_at(facets, np.array([-0.6, 1e30, 3.0]), np.array([3.0, 3.0, 49.6])).tolist() == [-1] * 3


@pytest.mark.parametrize("centre", [Direction(1.0, 0.8), Direction(1.4, 0.7)])
def test_a_gaussian_predicts_as_its_picture_does(centre):
    rng = np.random.default_rng(2)
    chunk = replace(random_chunk(rng, np.linspace(1.4e9, 1.5e9, 3), 8000, dumps=5), values={})
    facets, _ = random_facets(rng, 20, 20, 1e-6, 1)
    grid, x0, y0, major, minor, angle = ImageGrid(10**6, 10**6, 1e-6, centre), 2e5 + 0.3, 7e5 - 0.2, 9.0, 4.0, 0.6
    source = Sources(*map(np.array, ([x0], [y0], [[major, minor, angle]], [[[2.0]]], [False])))
    model = Model.empty(grid, "I", np.array([1.4e9])).with_sources(source)

    workload = Workload.measure([chunk], 1e-5, facets.grid)
    sky = arrange_sky(Components.from_model(model), facets, chunk.frequencies, workload)
    ((_, found),) = Predictor(Engine(1e-5), workload, sky).add_to([(0, chunk)])

    west, north = np.mgrid[-25:26, -25:26].reshape(2, -1)
    along, across = north * np.cos(angle) - west * np.sin(angle), north * np.sin(angle) + west * np.cos(angle)
    picture = 0.5 ** (4 * (along / major) ** 2 + 4 * (across / minor) ** 2)
    lmn = facets.grid.centre.lmn(centre.radec(np.stack(grid.lm(x0 + west, y0 + north), -1))) - [0, 0, 1]
    turns = (chunk.uvw @ lmn.T)[:, None] * chunk.frequencies[:, None] / SPEED_OF_LIGHT
    assert relative_error(found["I"], np.exp(2j * np.pi * turns) @ (2 * picture / picture.sum())) <= 1e-5
