"""Runs the commands of the README and the tutorial, as they are printed, and checks the manual's links and terms."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from facetflow.workflow.docgen.terms import ABBREVIATIONS, unexplained
from support.crowded import Score
from support.measurement_sets import get_column
from support.runs import BIN, CHECKOUT

PAGES = sorted(path for pattern in ("*.md", "docs/*.md", "config/*.md") for path in CHECKOUT.glob(pattern))


def name_of(page):
    return str(page.relative_to(CHECKOUT))


def run_commands(page, folder):
    script = "".join(re.findall(r"```sh\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL))
    # make uses the environment that runs this test, and `make test`, which is already running, is only listed.
    stand_in = f'make() {{ command make $([ "$1" = test ] && echo --dry-run) "$@" VENV="{sys.prefix}" READY=; }}\n'
    environment = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")}
    done = subprocess.run(
        ["bash", "-e", "-c", stand_in + script],
        cwd=folder,
        env=environment | {"PATH": f"{BIN}:{os.defpath}"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_the_readme(tmp_path, real_ms):
    shutil.copy(CHECKOUT / "Makefile", tmp_path)
    shutil.copytree(CHECKOUT / "config", tmp_path / "config")
    (tmp_path / ".venv").symlink_to(sys.prefix)
    (tmp_path / "obs.ms").symlink_to(real_ms("vla_3c273"))

    printed = run_commands("README.md", tmp_path)

    assert "Results are in demo/results" in printed
    assert "pytest" in printed
    score = Score.of(tmp_path / "demo", tmp_path / "demo/results/images/restored.int.fits")
    assert score.noise_ratio < 1.1
    assert np.abs(score.point_errors(100)).max() < 0.05
    assert 25 < np.nanmax(fits.getdata(tmp_path / "results/images/restored.int.fits")) < 32  # 3C 273's core, in Jy


def test_the_tutorial(tmp_path):
    run_commands("docs/tutorial.md", tmp_path)

    data, model = (get_column(tmp_path / "field/obs.ms", name) for name in ("DATA", "MODEL_DATA"))
    assert np.linalg.norm(data - model) < 0.1 * np.linalg.norm(data)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor


@pytest.mark.parametrize("page", [page for page in PAGES if page.name != "glossary.md"], ids=name_of)
def test_a_page_explains_abbreviations_where_it_first_uses_them(page):
    assert [use[0] for use in unexplained(page.read_text())] == []


def test_the_glossary_has_every_abbreviation():
    glossary = (CHECKOUT / "docs/glossary.md").read_text()
    assert all(f"\n### {term}\n" in glossary for term in ABBREVIATIONS)


@pytest.mark.parametrize(
    ("page", "terms"),
    [
        ("Use HMP, which is [HMP](glossary.md#hmp).", ["HMP"]),
        ("# SSD\n`SSD` has PSFs (one each).", ["PSFs"]),
        ("Point spread functions (PSFs) and [SSD](glossary.md#ssd). HMP (hybrid matching pursuit), or SSD.", []),
    ],
)
def test_an_unexplained_abbreviation_is_seen(page, terms):
    assert [use[0] for use in unexplained(page)] == terms
