"""Ingest stores only the Stokes parameters that it is asked for, and a few rows of their partners."""

import numpy as np
import pytest

from facetflow.stages.core.products.visibilities import Visibilities
from facetflow.stages.ingest import keep
from facetflow.stages.ingest.cli import main
from support.ingested import ingest, noise, refusal
from support.measurement_sets import CIRCULAR, LINEAR, get_column, make_ms

BAND = np.linspace(140e6, 160e6, 128)


@pytest.mark.parametrize(
    ("correlations", "flags", "whole", "probed"),
    [
        (LINEAR, ["--stokes=I"], "I", "Q"),
        (CIRCULAR, ["--stokes=I"], "I", "V"),
        (LINEAR, ["--stokes=V"], "V", "U"),
        (LINEAR, ["--stokes=I", "--data-keep-stokes=QU"], "IQU", "V"),
        (("XX", "YY"), ["--stokes=IQUV"], "IQ", ""),
        (("RR",), ["--stokes=IV"], "I", ""),
        (LINEAR, [], "IQUV", ""),
    ],
)
def test_what_is_stored(tmp_path, correlations, flags, whole, probed):
    ms = make_ms(tmp_path / "a.ms", noise(0, len(correlations)), correlations=correlations)
    (block,) = ingest(ms, tmp_path / "v.h5", *flags).blocks
    assert set(block.values) == set(whole)
    assert set(block.probes.values if block.probes else "") == set(probed)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """A set that counts as large, with flagged cross hands, and the file that ingest makes of it for Stokes I."""
    folder = tmp_path_factory.mktemp("large")
    flag = (np.arange(len(BAND)) % 7 == 0)[:, None] & [False, True, False, False]
    ms = make_ms(folder / "a.ms", noise(1), windows=[BAND], antennas=10, dumps=64, flag=flag)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(keep, "_WANTED_PROBES", 0)
        ingest(ms, folder / "v.h5", "--stokes=I")
    return get_column(ms, "DATA"), folder / "v.h5"


def test_stokes_i_takes_at_most_14_bytes_a_sample(large):
    data, path = large
    assert path.stat().st_size <= 14 * data[..., 0].size


@pytest.mark.parametrize("rows", [slice(None), slice(3, 2000), np.arange(2880) % 64 < 9, np.arange(1, 2880, 3)])
def test_probes_hold_their_rows_however_a_block_is_cut(large, rows):
    data, path = large
    block = Visibilities.read(path).blocks[0].cut(rows, slice(5, 9))
    own = data[block.rows, 5:9]
    np.testing.assert_allclose(block.values["I"], (own[..., 0] + own[..., 3]) / 2, atol=1e-6)
    np.testing.assert_allclose(block.probes.values["Q"], (own[..., 0] - own[..., 3])[block.probes.rows] / 2, atol=1e-6)
    assert 0.02 < len(block.probes.rows) / len(own) < 0.05


def test_wrong_letters_are_refused(tmp_path, capsys):
    message = refusal(capsys, main, "--ms", tmp_path / "a.ms", "--output", tmp_path / "v.h5", "--stokes=XX")
    assert "--stokes: found 'XX'" in message
