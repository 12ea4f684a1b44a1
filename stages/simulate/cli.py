"""facetflow-simulate"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import Limits, Stage
from facetflow.stages.simulate.presets import PRESETS

_RANGES = {
    "seed": (0, 2**63),
    "scale": (1e-3, 1e4),
    "antennas": (2, 4096),
    "channels": (1, 65_536),
    "directions": (0, 10_000),
    "sources": (1, 100_000),
    "noise": (0, 1e20),
}


def run(
    output: Annotated[Path, "Folder for obs.ms, gains.h5, sky.txt, truth.json, any beam and config.yaml."],
    limits: Limits,
    preset: Annotated[str, f"The observation: {', '.join(PRESETS)} (default: demo)."] = "demo",
    seed: Annotated[int, "Seed of the sky, the gains and the noise (default: 1)."] = 1,
    scale: Annotated[float, "Multiplies the number of scans, and so the volume of data."] = 1.0,
    antennas: Annotated[int | None, "Number of antennas."] = None,
    channels: Annotated[int | None, "Number of channels across the same band."] = None,
    directions: Annotated[int | None, "Directions that have gains of their own; 0 for no gains."] = None,
    sources: Annotated[int | None, "Number of sources; in a crowded sky, of the compact ones."] = None,
    noise: Annotated[float | None, "Noise in Jy of the real and imaginary parts of each correlation."] = None,
    smearing: Annotated[bool, "Average each sample over its dump and channel."] = False,
    flat: Annotated[bool, "Give every source a flat spectrum."] = False,
    no_beam: Annotated[bool, "Leave out the preset's beam."] = False,
) -> None:
    """Simulate an observation by a direct sum: a Measurement Set, its gains, its true sky and a config to image it."""
    if (chosen := PRESETS.get(preset.lower())) is None:
        raise InputError(f"--preset: found {preset!r}, but expected one of {', '.join(PRESETS)}.")
    for (flag, (low, high)), value in zip(
        _RANGES.items(), (seed, scale, antennas, channels, directions, sources, noise)
    ):
        if value is not None and not low <= value <= high:
            raise InputError(f"--{flag}: found {value}, but it must be from {low:g} to {high:g}.")
    changes: dict[str, Any] = {
        "antennas": antennas,
        "channels": channels,
        "directions": directions,
        "sources": sources,
        "noise_jy": noise,
        "beam_deg": 0.0 if no_beam else None,
        "scans": max(1, round(scale * chosen.scans)),
        "dumps_per_scan": math.ceil(chosen.dumps_per_scan * min(1, scale * chosen.scans)),
    }
    given = {key: value for key, value in changes.items() if value is not None}

    from facetflow.stages.simulate.observe import simulate

    config = simulate(replace(chosen, smearing=smearing, flat_spectra=flat, **given), output, seed, limits.threads)
    log.logger.info("Wrote the simulation. `facetflow run` images it with the config %s", config)


main = Stage("simulate", run)
