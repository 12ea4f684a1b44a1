import pickle
import pickletools
import sys
from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.maths.spectra import model_frequencies
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.dico import plain_pickle, write
from facetflow.stages.core.sky.read import read_sky
from facetflow.workflow.frontends.ddfacet.command_line import read_command_line
from facetflow.workflow.frontends.ddfacet.defaults import typed_settings
from support.dico_models import CELL_ARCSEC, EXAMPLES, REFERENCE, SIDE, dico_model

CENTRE = Direction(2.0, 0.7)
CELL = np.radians(CELL_ARCSEC / 3600)
FREQUENCIES = np.linspace(120e6, 168e6, 5)
FRINGE = 0.3
UV = np.random.default_rng(16).uniform(-FRINGE, FRINGE, (200, 2))  # cycles per pixel, east and north


@pytest.fixture
def path(tmp_path):
    log.record.warnings.clear()
    return tmp_path / "image.DicoModel"


def loaded(path, content, protocol=4):
    path.write_bytes(content if isinstance(content, bytes) else pickle.dumps(content, protocol))
    return read_sky(path, CENTRE)


def visibilities(offsets, spectra):
    return np.exp(2j * np.pi * UV @ np.transpose(offsets)) @ spectra


def predicted(sky):
    return visibilities(CENTRE.lmn(sky.radec)[:, :2] / CELL, sky.spectra(FREQUENCIES)[:, 0])


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize("kind", EXAMPLES)
def test_each_kind_of_model(path, kind, protocol):
    model, meaning = EXAMPLES[kind]
    offsets = [(x - SIDE // 2, y - SIDE // 2) for x, y, _ in meaning]
    exact = visibilities(offsets, np.array([spectrum(FREQUENCIES / REFERENCE) for *_, spectrum in meaning]))
    assert predicted(loaded(path, model, protocol)) == pytest.approx(exact, abs=1e-8)
    assert not log.record.warnings


def test_a_file_from_python_2(path):
    """Its words and the bytes of its arrays are one type of string, and its integers may be long."""

    def text(value):
        return b"U" + bytes([len(value)]) + value

    dtype = b"cnumpy\ndtype\n" + text(b"f4") + b"K\x00K\x01\x87R(K\x03" + text(b">") + b"NNNK\x00K\x00K\x00tb"
    array = b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85" + text(b"b") + b"\x87R"
    array += b"(K\x01K\x01\x85" + dtype + b"\x89" + text(np.array(-1.5, ">f4").tobytes()) + b"tb"
    rest = pickle.dumps(dico_model("GA", {}, SolveParam=["S"]), 2)[:-1]
    sky = loaded(path, rest + text(b"Comp") + b"}\x8a\x01\x21K\x20\x86}" + text(b"Vals") + b"]" + array + b"asss.")
    assert predicted(sky) == pytest.approx(visibilities([(1, 0)], np.full((1, 5), -1.5)))


def test_a_stated_phase_centre_places_the_model(path):
    model = dico_model("SSD", {(32, 32): {"Vals": [np.ones(1)]}}, SolveParam=["S"])
    assert loaded(path, model).radec[0] == pytest.approx([CENTRE.ra, CENTRE.dec])
    read_sky(path, CENTRE, centre_is_moved=True)
    assert "is put round image.centre" in log.record.warnings.pop()
    model["GD"]["Image"]["PhaseCenterRADEC"] = ["12:00:00", "-30:00:00"]
    assert np.degrees(loaded(path, model).radec[0]) == pytest.approx([180, -30])


@pytest.mark.parametrize(
    "program",
    [
        b"cos\nmkdir\n(Vmade\ntR.",
        b"\x80\x04\x8c\x02os\x8c\x05mkdir\x93\x8c\x04made\x85R.",
        b"(Vmade\nios\nmkdir\n.",
        b"(cos\nmkdir\nVmade\no.",
        b"cbuiltins\nopen\n(Vmade\nVw\ntR.",
        b"cnumpy\nsavetxt\n(Vmade\n]tR.",
        b"\x80\x04\x8c\x05numpy\x8c\x0endarray.tofile\x93.",
        b"cthis\ns\n.",
        b"\x80\x02\x82\x01.",
        b"Pmade\n.",
        pickle.dumps(EXAMPLES["SSD"][0] | {"Extra": np.array([print], object)}),
        pickle.dumps(EXAMPLES["SSD"][0] | {"Extra": np.zeros(1, "f4,f4")}),
        pickle.dumps(EXAMPLES["SSD"][0] | {"Extra": CENTRE}),
    ],
)
def test_any_other_name_is_refused_and_nothing_is_run(path, program, monkeypatch):
    monkeypatch.chdir(path.parent)
    with pytest.raises(InputError, match=r"image.DicoModel .*so it is refused"):
        loaded(path, program)
    assert list(path.parent.iterdir()) == [path]
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (b"\x80\x04" + b"]" * 5000 + b"a" * 4999 + b".", "nested"),
        (b"\x80\x04]\x94h\x00a.", "nested"),
        (b"\x80\x04})" + b"\x85" * 5000 + b"Ns.", "a key"),
        (b"\x80\x04\x8a\x10" + b"\x01" * 16 + b".", "64 bits"),
        (b"\x80\x04\x8e" + (1 << 60).to_bytes(8, "little"), "truncated"),
        (b"\x80\x04Nr\xff\xff\xff\x7f.", "not a whole DicoModel"),
        (b"\x80\x04\x8c\xff" + b"a" * 255 + b"\x94" + b"c_codecs\nencode\n\x94" + b"h\x01h\x00\x85R" * 99, "its size"),
        (pickle.dumps(EXAMPLES["HMP"][0])[:-20], "truncated"),
        (pickle.dumps({"Type": "SSD"}), "it has no 'GD'"),
        (pickle.dumps(dico_model("MORESANE", {})), "only SSD"),
        (pickle.dumps(dico_model("Hogbom", {(65, 0): {"SolsArray_I": np.ones(1)}})), "outside"),
        (pickle.dumps(dico_model("Hogbom", {(1, 0): {"SolsArray_I": np.full(1, np.nan)}})), "not finite"),
        (pickle.dumps(dico_model("Hogbom", {(1, 0): {"SolsArray_Q": np.ones(2)}})), "polarised"),
        (pickle.dumps(dico_model("SSD", {(1, 0): {"Vals": [np.ones(2)]}}, SolveParam=["S", "GSig"])), "GSig"),
    ],
)
def test_unsound_files(path, program, message):
    with pytest.raises(InputError, match=f"image.DicoModel .*{message}"):
        loaded(path, program)


@pytest.mark.parametrize(("limit", "message"), [("LARGEST_PICKLE", "is over"), ("MOST_INSTRUCTIONS", "instructions")])
def test_the_size_is_bounded(path, monkeypatch, limit, message):
    monkeypatch.setattr(plain_pickle, limit, 50)
    with pytest.raises(InputError, match=message):
        loaded(path, EXAMPLES["SSD"][0])


def halves(grid, edge):
    """Two facets, the second from the column `edge` on."""
    spans = [(0, edge), (edge, SIDE)]
    runs = [(y, *span, facet) for y in range(SIDE) for facet, span in enumerate(spans) if span[0] < SIDE]
    outlines = [np.array([(x0, 0), (x1, 0), (x1, SIDE), (x0, SIDE)]) - 0.5 for x0, x1 in spans]
    return Facets(grid, np.zeros((2, 2)), np.zeros((2, 2)), ("a", "b"), outlines, np.array(runs, np.int32))


@pytest.mark.parametrize(("x", "width"), [(39.45, 0), (39.2, 1.5), (37.6, 0), (39.55, 0)])
def test_a_source_at_an_edge_stays_in_its_facet(path, x, width):
    """Else a part of it would get the gains of the other facet."""
    grid, y = ImageGrid(SIDE, SIDE, CELL, CENTRE), 30.4
    source = Sources(np.array([x]), np.array([y]), np.array([[width, width, 0]]), np.ones((1, 1, 1)), np.zeros(1, bool))
    model = Model.empty(grid, "I", np.array([REFERENCE])).with_sources(source)
    write.write_dico_model(path, model, halves(grid, 40), typed_settings(read_command_line([]).entries), 1e8, FRINGE, 0)
    sky, radii = read_sky(path, CENTRE), np.hypot(*UV.T)
    assert ((grid.xy(*CENTRE.lmn(sky.radec).T[:2])[0] < 39.5) == (x < 39.5)).all()
    exact = visibilities([(32 - x, y - 32)], np.ones((1, 5))).T * np.exp(-np.square(np.pi * radii * width) / np.log(16))
    found, nearest = predicted(sky).T, visibilities([(32 - round(x), round(y) - 32)], np.ones((1, 5))).T
    error, on_one_pixel = (np.sqrt(np.mean(np.abs(one - exact)[:, radii < FRINGE] ** 2)) for one in (found, nearest))
    is_past_the_last_pixel = 39 < x < 40  # pixels on one side alone cannot match it closely
    assert error < (on_one_pixel / 5 if is_past_the_last_pixel else 0.02)


def written(path, *words, noise=1e-4):
    """Close points between pixels, a curved spectrum and Gaussians; returns their visibilities."""
    grid, nodes = ImageGrid(SIDE, SIDE, CELL, CENTRE), model_frequencies(FREQUENCIES, 3)
    x, y = np.array([[20.4, 22.1, 45.5, 30.0], [40.7, 39.2, 20.5, 25.0]])
    widths, terms = np.array([0, 0, 1.2, 7]), np.array([[2, -0.8, 0], [1, 0.5, 0], [1, -0.7, -0.9], [3, -1.2, 0]])

    def spectra(frequencies):
        logs = np.log(frequencies / REFERENCE)
        return terms[:, :1] * np.exp(terms[:, 1:2] * logs + terms[:, 2:] * logs**2)

    sources = Sources(x, y, np.column_stack([widths, widths, 0 * x]), spectra(nodes)[:, None], np.zeros(4, bool))
    model = replace(Model.empty(grid, "I", nodes), true_sky=True).with_sources(sources)
    settings = typed_settings(read_command_line(["--Freq-NBand=3", *words]).entries)
    write.write_dico_model(path, model, halves(grid, 65), settings, REFERENCE, FRINGE, noise)
    envelopes = np.exp(-np.square(np.pi * np.hypot(*UV.T)[:, None] * widths) / (4 * np.log(2)))
    return (np.exp(2j * np.pi * UV @ [SIDE // 2 - x, y - SIDE // 2]) * envelopes) @ spectra(FREQUENCIES)


@pytest.mark.parametrize("mode", ["SSD", "SSD2", "HMP", "Hogbom", "WSCMS"])
def test_a_written_model_predicts_its_sources(path, mode):
    exact = written(path, f"--Deconv-Mode={mode}", "--HMP-Scales=[0,4]")
    sky = read_sky(path, Direction(0, 0))
    assert np.linalg.norm(predicted(sky) - exact) < 0.01 * np.linalg.norm(exact)
    assert not log.record.warnings
    model = pickle.loads(path.read_bytes())
    assert [2 * REFERENCE] / model["RefFreq"] == 2  # as DDFacet divides its lists of frequencies
    assert model["Type"] == model["GD"]["Deconv"]["Mode"] == mode.replace("WSCMS", "SSD")
    assert not [
        word for _, word, _ in pickletools.genops(path.read_bytes()) if "_core" in str(word)
    ]  # numpy 1 has none


def test_what_a_written_model_loses_is_told(path, monkeypatch):
    written(path, "--Deconv-Mode=Hogbom", "--Hogbom-PolyFitOrder=1")
    monkeypatch.setattr(write, "MOST_PIXELS", 100)
    written(path)
    assert ["too few spectral terms" in text for text in log.record.warnings] == [True, False]
    assert "100 brightest" in log.record.warnings[1]
    assert len(read_sky(path, CENTRE)) == 100


def test_faint_sources_take_fewer_pixels(path):
    counts = [(written(path, noise=noise), len(read_sky(path, CENTRE)))[1] for noise in (1e-4, 1)]
    assert counts[1] < counts[0]
