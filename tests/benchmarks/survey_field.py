"""A case shaped like one Measurement Set of a LOFAR survey observation.

A direct sum of its crowded sky would take hours, so facetflow's own prediction adds that sky to simulated noise.
The case therefore measures cost, and says nothing about accuracy.
"""

import math
import subprocess
from dataclasses import replace

import numpy as np
import yaml
from astropy.io import fits

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.simulate.observe import simulate
from facetflow.stages.simulate.presets import Preset
from facetflow.stages.simulate.sky import draw_sky, write_source_list

# 62 stations with baselines to 100 km; 8 hours of 8 s and 20 channels make 136 million samples.
FULL = replace(
    Preset("stations", 62, 62_000, (143, 144.86), 20, 8, 450, 8, 8, 20_000, 1.5, 1, 10_000, "crowded", (2e-4, 2.0)),
    directions=45,
    solution_dumps=4,
    solution_channels=20,
    beam_deg=4.5,
    noise_jy=1.0,
)
_LEAKAGE = 0.03  # of the voltage pattern, at most


def shrunk(factor):
    """With so many times fewer pixels on a side and shorter baselines; and as many fewer scans, if it can."""
    changes = {
        "size": FULL.size // factor,
        "cell_arcsec": FULL.cell_arcsec * factor,
        "radius_m": FULL.radius_m / factor,
    }
    faintest = FULL.flux_range_jy[0] * factor**0.5
    return replace(
        FULL,
        **changes,
        scans=max(2, FULL.scans // factor),
        dumps_per_scan=FULL.dumps_per_scan * 4 // max(4, factor),
        sources=FULL.sources // factor**2,
        flux_range_jy=(faintest, FULL.flux_range_jy[1]),
    )


def make(folder, cores, preset=FULL):
    path = simulate(replace(preset, sky="points", sources=1, flux_range_jy=(1e-9, 2e-9)), folder, threads=cores)
    config, unfinished = yaml.safe_load(path.read_text()), path.rename(folder / "unfinished.yaml")
    _add_leakage(folder)
    config["beam"] |= {"time_step": "4min", "angle_step": "90deg", "frequency_step": "1.4MHz"}  # as for LOFAR's beam
    config["resources"] = {"memory": "12GB"}
    unfinished.write_text(yaml.safe_dump(config))
    centre = Direction(math.radians(preset.ra_deg), math.radians(preset.dec_deg))
    grid = ImageGrid(preset.size, preset.size, math.radians(preset.cell_arcsec / 3600), centre)
    write_source_list(folder / "sky.txt", draw_sky(preset, grid, np.random.default_rng([1, 0])), grid)
    words = ["--model", folder / "sky.txt", "--column=DATA", "--mode=add", "--overwrite", f"--cores={cores}"]
    subprocess.run(["facetflow", "predict", unfinished, *words], check=True, capture_output=True)
    unfinished.rename(path)


def _add_leakage(folder):
    """A clover leaf in the cross hands, which makes the beam a full Jones matrix."""
    pattern, header = fits.getdata(folder / "beam_xx_re.fits", header=True)
    axis = np.arange(pattern.shape[-1]) - pattern.shape[-1] // 2
    leaf = np.sin(2 * np.arctan2(axis[:, None], axis)) * np.tanh(np.hypot(axis[:, None], axis) / 16) ** 2
    for hands in ("xy", "yx"):
        fits.writeto(folder / f"beam_{hands}_re.fits", (_LEAKAGE * leaf * pattern).astype("f4"), header, overwrite=True)
