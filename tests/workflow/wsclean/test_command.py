"""The command line: its help, its refusals, the config that it becomes, and the links that lead to it."""

import math
import re
import shlex

import numpy as np
import pytest

from facetflow.workflow.frontends.wsclean import flags
from facetflow.workflow.frontends.wsclean.cli import main
from facetflow.workflow.settings.config_yaml import parse_yaml
from facetflow.workflow.settings.fields import parse_fields
from support.runs import CHECKOUT, execute, facetflow
from support.wsclean import GRID

ARCSEC = math.radians(1 / 3600)


@pytest.fixture
def translated(here, capsys):
    def translate(line):
        assert main(shlex.split(f"-print-config {line} obs.ms")) == 0
        return parse_fields(parse_yaml(capsys.readouterr().out, "printed"), [], "printed").options

    return translate


def test_wscleans_defaults_and_units(translated):
    options = translated("-size 127 96 -scale 0.01 -taper-gaussian 30 --beam-shape 2amin 60 -30")[""]

    assert (options.image.size, options.image.bands, options.deconvolve.max_cycles) == ((128, 96), 1, 0)
    assert (options.weighting.scheme, options.weighting.cap, options.data.field) == ("uniform", 3, 0)
    np.testing.assert_allclose([options.image.cell, options.weighting.taper], [36 * ARCSEC, 30 * ARCSEC])
    np.testing.assert_allclose(options.restore.beam, [120 * ARCSEC, 60 * ARCSEC, -math.pi / 6])


def test_cleaning(translated):
    line = "-niter 1e5 -nmiter 0 -mgain 0.8 -threshold 2mJy -auto-threshold 1 -multiscale -multiscale-scales 0,16"
    chosen = translated(f"{GRID} {line} -fits-mask m.fits -auto-mask 4 -pol iquv -link-polarizations i")[""].deconvolve

    assert (chosen.max_cycles, chosen.peak_factor, chosen.threshold_jy, chosen.threshold_sigma) == (1000, 0.2, 2e-3, 1)
    assert (chosen.mask_as_limit, chosen.mask_threshold, chosen.polarisations, chosen.link) == (True, 4, "linked", "I")
    assert chosen.scales == pytest.approx([0, 3 * 2.3548], abs=0.01)


@pytest.mark.parametrize(
    ("line", "per_band"),
    [("", True), ("-join-channels", False), ("-join-channels -no-mf-weighting", True), ("-mf-weighting", False)],
)
def test_bands_share_their_weights_only_if_joined(translated, line, per_band):
    assert translated(f"{GRID} -channels-out 2 {line}")[""].weighting.per_band == per_band


def test_intervals_and_bands_that_are_cleaned_alone_are_fields(translated):
    fields = translated(f"{GRID} -niter 9 -channels-out 2 -channel-range 1 6 -interval 3 10 -intervals-out 2")

    assert list(fields) == [f"t000{k}_{band}" for k in (0, 1) for band in ("MFS", "0000", "0001")]
    assert fields["t0001_0001"].data.integrations == ((6, 9),)
    assert fields["t0001_0001"].data.frequency_range == pytest.approx((1.29e9, 1.35e9))
    assert [fields[name].deconvolve.max_cycles for name in ("t0000_MFS", "t0000_0000")] == [0, 9]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *(
            (f"{GRID} -{name} obs.ms", f"-{name} would change the result")
            for name in ("aterm-config", "subtract-model")
        ),
        (f"{GRID} -join-channel obs.ms", "Did you mean -join-channels?"),
        (f"{GRID} -niter 1,5 obs.ms", "-niter: found '1,5'"),
        (f"{GRID} -weight briggs", "-weight lacks a value"),
        (f"{GRID} obs.ms -niter 5", "Put the sets last"),
        ("-scale 1asec obs.ms", "-size WIDTH HEIGHT is needed"),
        (GRID, "no Measurement Set"),
        (f"{GRID} absent.ms", "absent.ms does not exist"),
        (f"{GRID} -channels-out 9 obs.ms", "only 8 channels"),
        (f"{GRID} -channel-range 4 9 obs.ms", "a part of 0 8"),
        (f"{GRID} -interval 16 20 obs.ms", "a part of 0 16"),
        (f"{GRID} -pol RR obs.ms", "linear feeds"),
        (f"{GRID} -save-source-list obs.ms", "needs cleaning"),
        (f"{GRID} -name absent/x obs.ms", "absent does not exist"),
        (f"{GRID} -niter 9 -mgain 0.8 -model-column DATA obs.ms", "the column that is imaged"),
        (f"{GRID} -niter 9 -continue -channels-out 2 -join-channels obs.ms", "wsclean-0000-model.fits cannot be read"),
        (f"{GRID} -predict -continue obs.ms", "exclude each other"),
    ],
)
def test_a_refusal_comes_before_any_work(here, capsys, line, message):
    before = sorted(here.iterdir())

    assert main(shlex.split(line)) == 255

    said = capsys.readouterr().err
    assert message in said
    assert "exception occur" in said  # which LiLF looks for
    assert "\n+ >>> " in said
    assert sorted(here.iterdir()) == before


def test_a_run_that_the_check_refuses_leaves_nothing(here):
    before = sorted(here.iterdir())

    line = f"{GRID} -facet-regions facets.reg -apply-facet-solutions gains.h5 phase001 obs.ms"
    facetflow(here, "links", here.parent / "bin")
    said = execute([here.parent / "bin/wsclean", *shlex.split(line)], here, 255)

    assert "phase001" in said
    assert sorted(here.iterdir()) == before


def test_the_help_says_what_it_is_and_offers_facetselfcal_only_what_works(capsys):
    assert main([]) == 0

    printed = capsys.readouterr().out
    assert printed.startswith("This is facetflow")
    assert all(flag in printed for flag in ("-model-storage-manager", "-shared-facet-reads", "-shared-facet-writes"))
    assert "sisco" not in printed.lower()
    assert not set(flags.REFUSED) & set(re.findall(r" -([\w-]+)", printed))


def test_the_manual_has_every_flag_in_its_section():
    sections = dict(re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", (CHECKOUT / "docs/wsclean.md").read_text(), re.M))
    tables = {
        "Flags that are honoured": [*flags.HONOURED, *flags.OLD_NAMES],
        "Flags without effect": [*flags.TUNING, *flags.STEERING],
        "Flags that are refused": flags.REFUSED,
    }
    for title, names in tables.items():
        assert set(names) - set(re.findall(r"`-([\w-]+)", sections[title])) == set()


def test_links_replace_only_their_own_kind(tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/wsclean").symlink_to("/elsewhere/facetflow-wsclean")
    facetflow(tmp_path, "links", "bin")
    assert "This is facetflow" in execute([tmp_path / "bin/wsclean", "--version"], tmp_path)
    assert (tmp_path / "bin/DDF.py").resolve().name == "facetflow-ddf"

    (tmp_path / "wsclean").write_text("the real one")
    assert "wsclean exists" in facetflow(tmp_path, "links", ".", status=1)
    assert (tmp_path / "wsclean").read_text() == "the real one"
    assert not (tmp_path / "DDF.py").exists()
