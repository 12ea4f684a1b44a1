"""Primary beams. A model is one subclass of `model.Beam`, listed here and among the choices of `beam.model`."""

import importlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.beams.names import model_for
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_MODELS = {  # the class, in the module of the model's name unless another is given
    "fits": "FitsBeam",
    "lofar": "LofarBeam",
    "ska_low": "lofar.SkaLowBeam",
    "mwa": "MwaBeam",
    "meerkat": "dishes.meerkat.MeerkatBeam",
    "airy": "dishes.airy.AiryBeam",
    "alma": "dishes.airy.AlmaBeam",
    "ska_mid": "dishes.airy.SkaMidBeam",
    "polynomial": "dishes.polynomial.PolynomialBeam",
    "vla": "dishes.polynomial.VlaBeam",
    "gmrt": "dishes.polynomial.GmrtBeam",
    "atca": "dishes.polynomial.AtcaBeam",
}
_SHARED_KEYS = ("model", "normalize", "time_step", "frequency_step")


def _model(name: str) -> type[Beam]:
    module, _, kind = _MODELS[name].rpartition(".")
    return getattr(importlib.import_module(f"{__name__}.{module or name}"), kind)


def with_model_chosen(options: BeamOptions, observation: Observation) -> BeamOptions:
    """With `auto` replaced by the telescope's model."""
    if options.model != "auto":
        return options
    if not (model := model_for(observation)):
        raise InputError(
            f"beam.model is auto, but there is no model for the telescope of {observation.path} "
            f"({observation.telescope or 'unnamed'}). Set it to airy, polynomial or fits, or to one of "
            f"{', '.join(name for name in _MODELS if name not in ('airy', 'polynomial', 'fits'))}."
        )
    return replace(options, model=model)


def open_beam(options: BeamOptions, observation: Observation) -> Beam | None:
    """That of the set's first pointing. None with no beam, or for a set that has no samples."""
    if options.files and (options.model == "none" or (options.model == "auto" and model_for(observation) != "mwa")):
        raise InputError(
            f"beam.files is given, but beam.model is {options.model}. Add `model: fits`, or remove the files."
        )
    if options == BeamOptions() or not len(observation.times):
        return None
    options = with_model_chosen(options, observation)
    _warn_of_idle_keys(options)
    return None if options.model == "none" else _model(options.model)(options, observation)


def _warn_of_idle_keys(options: BeamOptions) -> None:
    own = _SHARED_KEYS + (() if options.model == "none" else _model(options.model).KEYS)
    idle = [key for key, usual in vars(BeamOptions()).items() if getattr(options, key) != usual and key not in own]
    for other in _MODELS:
        if keys := [key for key in idle if key in _model(other).KEYS]:
            log.warn(f"beam.{', beam.'.join(keys)}: ignored, as beam.model is {options.model} and not {other}.")
            idle = [key for key in idle if key not in keys]


def beam_files(options: BeamOptions, observation: Observation) -> list[Path]:
    options = with_model_chosen(options, observation)
    return [] if options.model == "none" else _model(options.model).files(options, observation)


def beam_problems(options: BeamOptions, observation: Observation) -> list[str]:
    """Every reason why the beam cannot be used with this observation."""
    try:
        open_beam(options, observation)
    except InputError as error:
        return str(error).splitlines()
    return []


def typical_beam(options: BeamOptions, observations: Sequence[Observation]) -> tuple[Beam, float] | None:
    """That of the run's middle band, and the middle of that band. None with no beam."""
    bands = [(float(channel_frequencies(one)[[0, -1]].mean()), one) for one in observations if len(one.times)]
    if not bands:
        return None
    frequency, observation = sorted(bands, key=lambda band: band[0])[len(bands) // 2]
    beam = open_beam(options, observation)
    return (beam, frequency) if beam else None
