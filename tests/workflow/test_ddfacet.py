"""facetflow-ddf, with the command lines of the pipelines that call DDF.py."""

import pickle
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.frontends.ddfacet.cli import main
from facetflow.workflow.frontends.ddfacet.command_line import read_command_line
from facetflow.workflow.frontends.ddfacet.defaults import DEFAULTS, parset_text, typed_settings
from facetflow.workflow.frontends.ddfacet.facet_files import read_shifts
from facetflow.workflow.frontends.ddfacet.request import read_request
from facetflow.workflow.settings.config import parse_config
from facetflow.workflow.settings.config_yaml import parse_yaml
from support.jones import write_killms
from support.measurement_sets import CENTRE, get_column, make_ms, point_sources
from support.parsets import CARACAL, LOTSS, OXKAT
from support.runs import command, execute

CELL = np.radians(20 / 3600)
SOURCES = [(-20.4, 12.3, 2.0), (25, -9, 1.0)]  # pixels east and north of the centre, Jy
GAINS = 1.0, 1.2  # to the west and to the east
CHANNELS = np.linspace(140e6, 160e6, 4)


def words_of(options):
    """In turn with an equals sign and with a space, and without the quotes that a shell removes."""
    pairs = [(f"--{name}", str(value).strip('"')) for name, value in options.items()]
    return [word for index, pair in enumerate(pairs) for word in (pair if index % 2 else ["=".join(pair)])]


def printed_config(capsys, *words):
    assert main([*words, "--print-config"]) == 0
    return parse_config(parse_yaml(text := capsys.readouterr().out, "the config")), text


@pytest.mark.parametrize("options", [LOTSS, OXKAT, CARACAL])
def test_the_pipelines_options_are_all_taken(options, capsys):
    log.record.warnings.clear()
    config, text = printed_config(capsys, *words_of(options))
    assert config.image.size[0] == {"20000": 19845, "10125": 10125, "8000": 8019}[options["Image-NPix"]]
    assert config.image.bands == int(options["Freq-NBand"])
    assert config.deconvolve.initial_model == options.get("Predict-InitDicoModel")
    assert "shape the result" not in text
    assert not log.record.warnings


def test_what_is_not_given_has_ddfacets_default(capsys):
    config, _ = printed_config(capsys, "--Data-MS=a.ms", "--Beam-Model=LOFAR")
    assert (config.data.column, config.data.field, config.data.windows) == ("CORRECTED_DATA", 0, ((0, 0),))
    assert (config.image.bands, config.deconvolve.mask, config.beam.mode) == (1, "none", "array_factor")


def test_the_written_parset_reads_back_and_the_command_line_overrules_it(tmp_path):
    entries = read_command_line([*words_of(LOTSS), "--Weight-ColName=None", "--Output-Name=010"]).entries
    (path := tmp_path / "old.parset").write_text(parset_text(entries))
    settings = typed_settings(read_command_line([str(path), "--Image-Cell", "3", "--Beam-LOFARBeamMode=AE"]).entries)
    expected = typed_settings(entries)
    expected["Image"]["Cell"] = 3.0
    expected["Beam"] |= {"PhasedArrayMode": "AE", "LOFARBeamMode": "AE"}
    assert settings == expected
    assert (settings["Output"]["Name"], settings["Weight"]["ColName"], settings["Cache"]["Dir"]) == ("010", None, "")
    assert settings["Selection"]["UVRangeKm"] == [0.1, 1000]


def test_the_help_names_facetflow_and_every_option(capsys):
    assert main(["--help"]) == 0
    text = capsys.readouterr().out
    assert "This is facetflow" in text
    assert all(f"--{name}=" in text for name in DEFAULTS)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--Image-NPixels=100", "Did you mean --Image-NPix"),
        ("--Image-NPix --Image-Cell 2", "--Image-NPix has no value"),
        ("--Image-Cell=2arcsec", "^Image-Cell is '2arcsec'"),
        ("--Output-Mode=Subtract", "only Clean"),
        ("--Output-Mode=Predict --Predict-ColName=X", "needs Predict-ColName, and"),
        ("--Output-Mode=RestoreAndShift", "needs Predict-InitDicoModel"),
        (
            "--DDESolutions-DDSols=a --DDESolutions-GlobalNorm=MeanAbs --Selection-ChanStep=2",
            "ChanStep.*\n.*GlobalNorm",
        ),
        ("--DDESolutions-DDSols=a --DDESolutions-DDModeGrid=P", "the same gains"),
        ("--Selection-UVRangeKm [1, 2] x", "only one parset"),
        ("old.parset --Output-Name=old", "old.parset would be replaced"),
    ],
)
def test_refusals(words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("old.parset").write_text("[Image]\nCell = 2\n")
    with pytest.raises(InputError, match=message):
        read_request(read_command_line(["--Data-MS=a.ms", *words.split()]))


def test_the_model_that_is_read_is_not_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("image.DicoModel").touch()
    line = read_command_line(["--Data-MS=a.ms", "--Predict-InitDicoModel=./image.DicoModel"])
    assert read_request(line).name == "image.continue"


@pytest.mark.parametrize(
    ("text", "message"),
    [("1 0.5 nan 0", "line 1: the shift east"), ("#\n150 50 1 1", "line 2: .*radians"), ("1 1 1", "four"), ("", "no")],
)
def test_bad_shifts(tmp_path, text, message):
    (path := tmp_path / "shifts.txt").write_text(text)
    with pytest.raises(InputError, match=f"shifts.txt.*{message}"):
        read_shifts(path)


def apparent(sources):
    return point_sources([(l * CELL, m * CELL, flux * GAINS[l > 0] ** 2) for l, m, flux in sources])


def observe(path, sources):
    return make_ms(path, apparent(sources), windows=[CHANNELS], antennas=12, dumps=24, span=6 * 3600)


def ddf(folder, *words, status=0):
    return execute(command("facetflow-ddf", *words), folder, status)


@pytest.fixture(scope="module")
def cleaned(tmp_path_factory):
    """ddf-pipeline's call, scaled down and without the LOFAR beam and smearing, which these data lack."""
    folder = tmp_path_factory.mktemp("ddf")
    ms = observe(folder / "obs.ms", SOURCES)
    gains = np.ones((1, 1, 12, 1, 1, 1)) * np.multiply.outer(GAINS, np.eye(2))
    directions, antennas = CENTRE.radec([[-25 * CELL, 0], [25 * CELL, 0]]), [f"ST{k:03}" for k in range(12)]
    write_killms(folder / "SOLSDIR/obs.ms/killMS.DDS0.sols.npz", gains, [(0, 1e10)], [(1e8, 2e8)], antennas, directions)
    (folder / "mslist.txt").write_text("obs.ms\n")
    options = {
        name: value for name, value in LOTSS.items() if not re.match("Beam|RIME|Facets-Cat|Predict|Output-Re", name)
    }
    options |= {"Image-NPix": 100, "Image-Cell": 20, "Data-ColName": "DATA", "Weight-ColName": "None"}
    options |= {"DDESolutions-DDSols": "DDS0", "DDESolutions-DDModeGrid": "AP", "DDESolutions-DDModeDeGrid": "AP"}
    options |= {"Deconv-FluxThreshold": 0.002, "Selection-UVRangeKm": "[0,1000]", "Output-Cubes": "dI"}
    printed = ddf(folder, *words_of(options), "--Output-Also=onNedsc", "--Predict-ColName=DD_PREDICT")
    return SimpleNamespace(folder=folder, ms=ms, printed=printed)


def fitted_source(path, east, north):
    """The peak, and the pixels east and north of the centre, of the Gaussian through the 3 x 3 pixels at a position."""
    header, image = fits.getheader(path), fits.getdata(path)[0, 0]
    x, y = np.round(WCS(header).celestial.all_world2pix([np.degrees(CENTRE.radec([east * CELL, north * CELL]))], 0)[0])
    dy, dx = np.mgrid[-1:2, -1:2].reshape(2, -1)
    design = np.column_stack([dx**0, dx, dy, dx * dx / 2, dx * dy, dy * dy / 2])
    level, *slope, xx, xy, yy = np.linalg.lstsq(design, np.log(image[int(y) + dy, int(x) + dx]))[0]
    step = -np.linalg.solve([[xx, xy], [xy, yy]], slope)
    return np.exp(level + step @ slope / 2), header["CRPIX1"] - 1 - x - step[0], y + step[1] - header["CRPIX2"] + 1


def error_of(ms, column, expected):
    return np.linalg.norm(get_column(ms, column) - expected) / np.linalg.norm(expected)


def test_a_clean_writes_ddfacets_files(cleaned):
    kinds = "dirty dirty.corr psf Norm fluxscale alpha mask01 int.model app.model app.convmodel int.residual"
    kinds += " int.restored app.restored cube.dirty cube.int.restored"
    others = ["parset", "DicoModel", "tessel.reg", "facetCoord.txt", "NodesCat.npy", "report.html"]
    expected = {f"image_full.{kind}" for kind in [*(f"{kind}.fits" for kind in kinds.split()), *others]}
    assert {path.name for path in cleaned.folder.iterdir()} == expected | {"obs.ms", "SOLSDIR", "mslist.txt"}
    header = fits.getheader(cleaned.folder / "image_full.cube.int.restored.fits")
    assert [header[f"NAXIS{axis}"] for axis in (1, 2, 3, 4)] == [99, 99, 1, 2]
    assert (header["CTYPE3"], header["CTYPE4"], header["BMAJ1"] < header["BMAJ0"]) == ("STOKES", "FREQ", True)
    centres = header["CRVAL4"] + header["CDELT4"] * np.arange(2)
    assert centres == pytest.approx(CHANNELS.reshape(2, 2).mean(1), rel=0.005)
    assert [line.split("=")[1] for line in header["HISTORY"] if "Image-NPix" in line] == [" 100"]
    labels = re.findall(r"point\(.*text=\{\[(.*)\]\}\nline", (cleaned.folder / "image_full.tessel.reg").read_text())
    assert labels == ["F0_S0", "F1_S1"]
    assert pickle.loads((cleaned.folder / "image_full.DicoModel").read_bytes())["GD"]["Image"]["Cell"] == 20


def test_fluxes_and_the_column_are_true(cleaned):
    for east, north, flux in SOURCES:
        found = fitted_source(cleaned.folder / "image_full.int.restored.fits", east, north)
        assert found == pytest.approx((flux, east, north), abs=0.005 * flux)
    assert fitted_source(cleaned.folder / "image_full.app.convmodel.fits", 25, -9)[0] == pytest.approx(1.44, rel=0.005)
    assert fits.getdata(cleaned.folder / "image_full.Norm.fits")[0, 0, 49, [10, 90]] == pytest.approx([1.2**4, 1], 1e-4)
    assert error_of(cleaned.ms, "DD_PREDICT", get_column(cleaned.ms, "DATA")) < 0.01


@pytest.fixture
def copy(cleaned, tmp_path):
    return shutil.copytree(cleaned.folder, tmp_path / "it's [a] copy")


def test_the_model_is_predicted_outside_a_square(copy, tmp_path):
    """The square is 75 pixels wide, so its edge runs between the two components that are added."""
    model = pickle.loads((copy / "image_full.DicoModel").read_bytes())
    model["Comp"] |= {(49 + east, 49): {"Vals": [np.array([flux, 0])]} for east, flux in [(37, 1), (38, 0.5)]}
    (copy / "edited.DicoModel").write_bytes(pickle.dumps(model))
    words = [
        "image_full.parset",
        "--Output-Name=p",
        "--Output-Mode=Predict",
        "--Predict-InitDicoModel=edited.DicoModel",
    ]
    ddf(copy, *words, "--Predict-ColName=OUTER", "--Predict-MaskSquare", "[0,74]")
    assert error_of(copy / "obs.ms", "OUTER", get_column(observe(tmp_path / "o.ms", [(38, 0, 0.5)]), "DATA")) < 0.01
    assert "has a column OUTER" in ddf(copy, *words, "--Predict-ColName=OUTER", "--Predict-Overwrite=0", status=1)


def test_each_facet_is_shifted(copy):
    """The shifts are written as ddf-pipeline does, to remove offsets from the true positions."""
    offsets = [(0.7, -1.4), (-2.0, 0.5)]  # pixels east and north, of the western and the eastern source
    centres = [line.split(",")[2:] for line in (copy / "image_full.facetCoord.txt").read_text().splitlines()]
    lines = [f"{ra} {dec} {-east} {north}\n" for (ra, dec), (east, north) in zip(centres, offsets, strict=True)]
    (copy / "facet-offset.txt").write_text("".join(lines))
    words = ["image_full.parset", "--Output-Name=s", "--Output-Mode=RestoreAndShift", "--Cache-SmoothBeam=force"]
    ddf(copy, *words, "--Output-ShiftFacetsFile=facet-offset.txt", "--Predict-InitDicoModel", "image_full.DicoModel")
    for (east, north, flux), (off_east, off_north) in zip(SOURCES, offsets):
        peak, *place = fitted_source(copy / "s.int.facetRestored.fits", east - off_east, north - off_north)
        assert peak == pytest.approx(flux, rel=0.01)
        assert place == pytest.approx([east - off_east, north - off_north], abs=0.02)
    assert (copy / "s.app.facetRestored.fits").exists()


def test_a_dirty_image_is_of_the_data_less_the_model(copy):
    ddf(copy, "image_full.parset", "--Output-Name=d", "--Output-Mode=Dirty", "--Predict-ColName=None",
        "--Predict-InitDicoModel=image_full.DicoModel")  # fmt: skip
    assert np.abs(fits.getdata(copy / "d.dirty.fits")).max() < 0.01 * fits.getdata(copy / "image_full.dirty.fits").max()
    assert not [*copy.glob("d.*restored*"), *copy.glob("d.psf*")]
