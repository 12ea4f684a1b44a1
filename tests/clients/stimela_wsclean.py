"""Stimela, unmodified, runs cult-cargo's wsclean cab against our link, and finds its outputs.

Both are installed in an environment of their own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.measurement_sets import get_column
from support.runs import facetflow
from support.wsclean import SIZE, WEST, peak_near, relative_error, write_field

PACKAGES = ["stimela==2.1.4", "cult-cargo==0.2.1"]
# Stimela fails a step whose outputs are missing. The last step shows which files it found.
RECIPE = f"""
_include: (cultcargo)wsclean.yml
opts:
  backend:
    select: native
cabs:
  list:
    command: ls
    inputs:
      bands: {{dtype: "List[File]", policies: {{positional: true, repeat: list}}}}
      image: {{dtype: File, policies: {{positional: true}}}}
imaging:
  steps:
    image:
      cab: wsclean
      params:
        ms: [obs.ms]
        prefix: images/field
        size: {SIZE}
        scale: 45asec
        weight: briggs 0
        nchan: 2
        join-channels: true
        fit-spectral-pol: 2
        niter: 10000
        nmiter: 3
        mgain: 0.9
        auto-mask: 5
        auto-threshold: 1
        save-source-list: true
        no-update-model-required: true
        temp-dir: scratch
    found:
      cab: list
      params:
        bands: =steps.image.model.per-band
        image: =steps.image.restored.mfs
    predict:
      cab: wsclean
      params: {{ms: [obs.ms], prefix: images/field, predict: true, nchan: 2, size: {SIZE}, scale: 45asec}}
"""


def main(environment, folder):
    if not (environment / "bin/stimela").exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([environment / "bin/pip", "install", "--quiet", *PACKAGES], check=True)
    write_field(folder)
    facetflow(folder, "links", "links")
    (folder / "recipe.yml").write_text(RECIPE)
    variables = os.environ | {"PATH": f"{folder / 'links'}:{os.defpath}", "HOME": str(folder), "COLUMNS": "200"}
    words = [environment / "bin/stimela", "--boring", "run", "recipe.yml", "imaging"]
    done = subprocess.run(words, cwd=folder, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    assert "This is facetflow" in done.stdout
    assert all(f"images/field-{name}.fits" in done.stdout for name in ("0000-model", "0001-model", "MFS-image"))
    assert not list((folder / "scratch").iterdir())
    flux = peak_near(folder / "images/field-MFS-image.fits", WEST)
    data, model = (get_column(folder / "obs.ms", name)[..., [0, 3]].mean(-1) for name in ("DATA", "MODEL_DATA"))
    error = relative_error(model, data)
    print(f"Stimela found its outputs. A source of 1 Jy has {flux:.4f} Jy; the prediction is off by {error:.2%}.")
    return abs(flux - 1) < 0.01 and error < 0.01


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environment", type=Path, default="build/clients/stimela", help="Made if it is absent.")
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(parser.parse_args().environment.absolute(), Path(scratch)))
