"""Primary beams. A model is one subclass of `model.Beam`, listed here and among the choices of `beam.model`."""

import importlib
from collections.abc import Sequence
from pathlib import Path

from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.beams.response import width_at
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_MODELS = {"fits": "FitsBeam", "lofar": "LofarBeam"}  # module: class


def _model(name: str) -> type[Beam]:
    return getattr(importlib.import_module(f"{__name__}.{name}"), _MODELS[name])


def open_beam(options: BeamOptions, observation: Observation) -> Beam | None:
    """None with no beam, or for a set that has no samples."""
    if options.model == "none" and options.files:
        raise InputError("beam.files is given, but beam.model is none. Add `model: fits`, or remove the files.")
    if options == BeamOptions() or not len(observation.times):
        return None
    own = () if options.model == "none" else _model(options.model).KEYS
    for other in _MODELS.keys() - {options.model}:
        keys = [key for key in _model(other).KEYS if key not in own]
        if idle := [key for key in keys if getattr(options, key) != getattr(BeamOptions(), key)]:
            log.warn(f"beam.{', beam.'.join(idle)}: ignored, as beam.model is {options.model} and not {other}.")
    return None if options.model == "none" else _model(options.model)(options, observation)


def beam_files(options: BeamOptions, observation: Observation) -> list[Path]:
    return [] if options.model == "none" else _model(options.model).files(options, observation)


def beam_problems(options: BeamOptions, observation: Observation) -> list[str]:
    """Every reason why the beam cannot be used with this observation."""
    try:
        open_beam(options, observation)
    except InputError as error:
        return str(error).splitlines()
    return []


def half_power_width(options: BeamOptions, observations: Sequence[Observation]) -> float | None:
    """The full width in radians, in the middle of the run's middle band. None with no beam."""
    bands = [(float(channel_frequencies(one)[[0, -1]].mean()), one) for one in observations if len(one.times)]
    if not bands:
        return None
    frequency, observation = sorted(bands, key=lambda band: band[0])[len(bands) // 2]
    beam = open_beam(options, observation)
    return width_at(beam, frequency) if beam else None
