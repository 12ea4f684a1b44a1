"""Runs the commands of the README and the tutorial, as they are printed, and follows the manual's links."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from support.crowded import Score
from support.measurement_sets import get_column
from support.runs import BIN, CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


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
    assert 25 < fits.getdata(tmp_path / "results/images/restored.int.fits").max() < 32  # the core of 3C 273, in Jy


def test_the_tutorial(tmp_path):
    run_commands("docs/tutorial.md", tmp_path)

    data, model = (get_column(tmp_path / "field/obs.ms", name) for name in ("DATA", "MODEL_DATA"))
    assert np.linalg.norm(data - model) < 0.1 * np.linalg.norm(data)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor
