import os
from dataclasses import replace

import h5py
import numpy as np
import pytest

from facetflow.stages.core.products.model import Model
from facetflow.stages.core.products.visibilities import ResidualBlock, Residuals
from facetflow.stages.core.runtime.errors import InputError

VALUES = np.arange(4000, dtype=np.complex64).reshape(-1, 4)


@pytest.fixture
def path(tmp_path):
    Residuals(3, (ResidualBlock(0, k, {"I": VALUES * k}) for k in range(12))).write(tmp_path / "residuals.h5")
    return tmp_path / "residuals.h5"


def test_arrays_come_back_in_order_read_only_and_with_no_file_left_open(path):
    before = len(os.listdir("/dev/fd"))  # noqa: PTH208
    arrays = [block.values["I"][...] for block in Residuals.read(path).blocks]
    assert len(os.listdir("/dev/fd")) == before  # noqa: PTH208
    assert np.array_equal(arrays, [VALUES * k for k in range(12)])
    assert not arrays[0].flags.writeable


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path):
    def failing():
        yield ResidualBlock(0, 0, {"I": VALUES})
        raise InputError("stop")

    with pytest.raises(InputError, match="stop"):
        replace(Residuals.read(path), blocks=failing(), sparsify=5).write(path)
    assert Residuals.read(path).sparsify == 3
    assert list(path.parent.iterdir()) == [path]


def test_the_wrong_kind_a_later_version_and_damage_are_named(path):
    with pytest.raises(InputError, match=r"kind 'residual visibilities'.*kind 'model'"):
        Model.read(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format version 99"):
        Residuals.read(path)
    os.truncate(path, 5000)
    with pytest.raises(InputError, match="truncated"):
        Residuals.read(path)


def test_a_file_replaced_while_it_is_read_is_noticed(path):
    old = Residuals.read(path)
    Residuals(1, []).write(path)
    with pytest.raises(InputError, match="replaced"):
        old.blocks[0].values["I"][0]
