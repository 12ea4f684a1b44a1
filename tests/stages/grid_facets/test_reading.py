"""How often a pass reads the data, and which of them a shard reads."""

from collections import Counter, OrderedDict

import numpy as np
import pytest

from facetflow.stages.core.gridding.data import reading
from facetflow.stages.core.gridding.data.dataset import Dataset, WeightedDataset
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.imaging import Imager
from facetflow.stages.core.products.images import Cube, Psfs
from facetflow.stages.ingest import plan
from support.gridder_files import Field
from support.gridding import relative_error

MEMORY = 1e5  # bytes; the data have three times as many


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "BLOCK_ROWS", 128)
        return Field(tmp_path_factory.mktemp("field"))


@pytest.fixture
def visits(monkeypatch):
    """Each block that is taken, with its size, and whether with its values."""
    seen, block = [], WeightedDataset.block

    def noted(self, key, values=False):
        chunk = block(self, key, values)
        seen.append((key, 48 * len(chunk.time) + 12 * chunk.weight.size, values))
        return chunk

    monkeypatch.setattr(WeightedDataset, "block", noted)
    return seen


def in_little_memory(monkeypatch):
    monkeypatch.setattr(Dataset, "engine", lambda self, accuracy, smearing, limits: Engine(accuracy, 1, MEMORY))
    monkeypatch.setattr(Imager, "cache_bytes", lambda self, groups: 0.6 * MEMORY)  # tiny tiles have large grids


def misses(visits, capacity):
    """By block, in a cache that drops whatever was used least recently."""
    cache, missed = OrderedDict(), Counter()
    for key, size, _ in visits:
        missed[key] += cache.pop(key, None) is None
        cache[key] = size
        while sum(cache.values()) > capacity:
            cache.popitem(last=False)
    return missed


def test_data_that_outgrow_the_memory_are_read_once_to_plan_and_once_to_grid(field, visits, monkeypatch):
    roomy = field.cube()
    assert sum({key: size for key, size, _ in visits}.values()) > 2 * MEMORY
    visits.clear()
    in_little_memory(monkeypatch)

    tight = field.cube()

    assert relative_error(tight, roomy) <= 5e-6
    assert min(Counter(key for key, _, values in visits if values).values()) >= 4  # bands times batches of tiles
    counts = sorted(misses(visits, MEMORY).values())
    assert counts[-3] == 2 and counts[-1] <= 3  # the self-check takes a few baselines from two blocks
    assert not list(field.folder.glob("tmp*"))


def test_psfs_in_instalments(field, monkeypatch):
    def psfs():
        product = Psfs.read(*field.sharded("build_psf", 1, *field.weighted, "--gridder-psf-size=33"))
        return np.array([psf.pixels[...] for psf in sorted(product.psfs, key=lambda psf: (psf.x, psf.y))])

    roomy = psfs()
    in_little_memory(monkeypatch)
    assert relative_error(psfs(), roomy) <= 2e-5  # their looser grids amplify rounding


def test_shards_of_large_data_each_read_their_own_part(field, visits, monkeypatch):
    def made(shards):
        pixels, cube = field.cube(shards=shards), Cube.read(field.folder / "cube.h5")
        return pixels, cube.response.power, np.hstack([margin.values[...].ravel() for margin in cube.margins])

    whole = made(1)
    blocks = {key for key, _, _ in visits}
    monkeypatch.setattr(reading, "_LEAST_SHARED_BYTES", 0)
    monkeypatch.setattr(reading, "_IMAGE_COST", 0)
    parts, keep_shard = [], reading.Reader.keep_shard

    def noting_the_start(*arguments):
        parts.append(len(visits))
        return keep_shard(*arguments)

    monkeypatch.setattr(reading.Reader, "keep_shard", noting_the_start)

    sharded = made(3)

    # Before it is cut, each shard also looks at the first block, to learn which Stokes visibilities it will read.
    own = [{key for key, _, _ in visits[start : end - 1]} for start, end in zip(parts, [*parts[1:], len(visits) + 1])]
    assert set.union(*own) == blocks and sum(map(len, own)) == len(blocks)
    for found, expected in zip(sharded, whole):
        assert relative_error(found, expected) <= 1e-4
