"""A file in the wrong place is named for what it is, and no word of a command is dropped in silence."""

import tarfile

import numpy as np
import pytest
import yaml
from astropy.io import fits

from facetflow.stages.core.formats.measurement_set import describe
from facetflow.stages.core.options.data import WeightingOptions
from facetflow.workflow import cli
from facetflow.workflow.init.command import starting_config
from facetflow.workflow.planning.advice import smearing_loss
from facetflow.workflow.planning.check import check_fields
from facetflow.workflow.planning.findings import Prediction
from facetflow.workflow.settings.config import parse_config
from support.jones import write_h5parm
from support.measurement_sets import C, get_column, make_ms, open_table

IMAGE = {"ms": "obs.ms", "image": {"size": 64, "cell": "20arcsec"}}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mistakes")
    make_ms(folder / "obs.ms")
    groups = fits.GroupData(np.zeros((40_000, 1, 1, 4, 3), "f4"), parnames=["UU"], pardata=[0], bitpix=-32)
    fits.GroupsHDU(groups).writeto(folder / "obs.uvfits")
    fits.writeto(folder / "image.fits", np.zeros((8, 8)))
    fits.BinTableHDU.from_columns([fits.Column("RA", "D", array=[1.0])]).writeto(folder / "catalogue.fits")
    write_h5parm(folder / "gains.h5", {})
    with tarfile.open(folder / "obs.tar.gz", "w:gz") as archive:
        archive.add(folder / "image.fits")
    for name, text in {
        "old.parset": "[Data]\nMS = obs.ms\n",
        "my.yaml": yaml.safe_dump(IMAGE),
        "tagged.yaml": "ms: !include sets.yaml\n",
        "sky.txt": "Format = Name, Type, Ra, Dec, I\na, POINT, 1rad, 1rad, 1\n",
        "box.reg": "# Region file format: DS9\nfk5\ncircle(1,2,3)\n",
    }.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture(autouse=True)
def _in_the_folder(files, monkeypatch):
    monkeypatch.chdir(files)
    monkeypatch.setattr(cli, "_prepare_process", lambda: None)
    monkeypatch.setattr("facetflow.stages.core.runtime.log.logger.disabled", False)  # the check turns it off


def checked(changes, prediction=None):
    return check_fields({"": parse_config(IMAGE | changes)}, prediction, False)[""]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run obs.uvfits", "obs.uvfits is a UVFITS file, not a config"),
        ("init obs.uvfits", "obs.uvfits is a UVFITS file that has 3 places along"),
        ("init image.fits", "is a FITS image"),
        ("init gains.h5", "is an H5parm"),
        ("init obs.tar.gz", "archive"),
        ("init my.yaml", "is a facetflow config"),
        ("init sky.txt", "is a makesourcedb sky model"),
        ("run obs.ms", "obs.ms is a Measurement Set, not a config"),
        ("run old.parset", "is a DDFacet parset"),
        ("check sky.txt", "is a makesourcedb sky model"),
        ("check tagged.yaml", "!include"),
        ("inspect obs.uvfits", "is a UVFITS file"),
    ],
)
def test_a_file_given_to_the_wrong_command(capsys, command, message):
    assert cli.main(command.split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "model", "message"),
    [
        ({"ms": "obs.uvfits"}, None, "is a UVFITS file"),
        ({"facets": {"regions": "obs.ms"}}, None, "is a Measurement Set"),
        ({"facets": {"regions": "image.fits"}}, None, "is a FITS image"),
        ({}, "gains.h5", "is an H5parm"),
        ({}, "catalogue.fits", "is a FITS table"),
        ({}, "box.reg", "is a DS9 region file"),
        ({}, "obs.ms", "is a Measurement Set"),
    ],
)
def test_a_file_given_for_the_wrong_key(changes, model, message):
    (problem,) = checked(changes, model and Prediction(model, "MODEL_DATA"))[1]
    assert message in problem


@pytest.mark.parametrize(
    ("words", "last"),
    [("--column B", "B"), ("--mode add --mode=subtract", "subtract"), ("--region a --region b", "b")],
)
def test_the_last_of_a_repeated_flag_counts_and_is_named(capsys, words, last):
    cli.main(f"predict absent.yaml --model sky.txt --column A {words}".split())
    assert f"more than once. Only the last counts: {last}\n" in capsys.readouterr().err


def test_a_second_config_is_refused(capsys):
    with pytest.raises(SystemExit):
        cli.main(["predict", "my.yaml", "--model", "sky.txt", "--column", "A", "b.yaml"])
    assert "both configs" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words", ["my.yaml --model a.fits --model=b.fits --model c.fits", "--model a.fits b.fits c.fits my.yaml"]
)
def test_every_model_file_is_passed_on(monkeypatch, words):
    calls = []
    monkeypatch.setattr("facetflow.workflow.running.runner.run_workflow", lambda *given: calls.append(given))
    assert cli.main(f"predict {words} --column A".split()) == 0
    assert (calls[0][1].models, calls[0][3]) == (["a.fits", "b.fits", "c.fits"], [])


def test_a_setting_without_effect_is_told():
    assert checked({"weighting": {"robust": 1}})[0].warnings == []
    assert "robust is ignored" in checked({"weighting": {"robust": 1, "scheme": "uniform"}})[0].warnings[0]


def test_sets_that_differ_in_their_column_are_told(tmp_path):
    with open_table(make_ms(tmp_path / "b.ms"), write=True) as table:
        table.renamecol("DATA", "CORRECTED_DATA")
    found, _ = checked({"ms": ["obs.ms", str(tmp_path / "b.ms")]})
    assert found.columns == ["DATA", "CORRECTED_DATA"]
    assert "different columns" in found.warnings[0]


def test_the_smearing_that_is_told_is_near_that_of_a_direct_sum(tmp_path):
    band, radius = np.linspace(140e6, 160e6, 11), 0.03
    ms = make_ms(tmp_path / "a.ms", windows=[band], antennas=16, interval=1.0, span=40000)
    turns = get_column(ms, "UVW")[:, 0] * radius * (band[1] - band[0]) / C
    told = smearing_loss([describe(ms)], radius, WeightingOptions(scheme="natural"))
    assert told == pytest.approx(1 - np.sinc(turns).mean(), rel=0.3)


@pytest.mark.parametrize(("channels", "smearing"), [(200, False), (3, True)])
def test_a_config_that_init_prints_gets_no_warning(tmp_path, channels, smearing):
    ms = make_ms(tmp_path / "a.ms", windows=[np.linspace(140e6, 160e6, channels)], interval=2.0, span=20000)
    options = parse_config(yaml.safe_load(starting_config([ms])))
    found, problems = check_fields({"": options}, None, False)[""]
    assert (found.warnings, problems, options.gridder.smearing) == ([], [], smearing)
