"""The primary beam that suits a run's Measurement Sets."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from facetflow.stages.core.beams import open_beam
from facetflow.stages.core.beams.names import model_for
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.settings.config_text import Setting

_LONGEST_REASON = 160
_STATIONS = ("lofar", "ska_low", "mwa")


def beam_settings(ms: Path, observations: Sequence[Observation], is_mosaic: bool, solved: bool) -> Iterator[Setting]:
    """The telescope's own model is turned on, unless there are solutions, which may hold the beam already.

    A plain Airy pattern can be 10% off in width, and which way a cube's axes run is not in the files. So those are only
    suggested, except that a mosaic cannot do without a beam.
    """
    model, pattern = model_for(observations[0]), _cubes_beside(ms)
    problem = _problem(model, observations) if model else "no model is known for this telescope"
    if model and not problem:
        why = "only if the solutions do not hold the beam already" if solved else "for true fluxes"
        yield Setting("beam.model", model, why + "; or fits, with these files" * bool(pattern), active=not solved)
    elif pattern:
        yield Setting("beam.model", "fits", "for true fluxes; check l_axis and m_axis too", active=False)
    elif model in _STATIONS:
        yield Setting("beam.model", model, f"for true fluxes, but {problem}", active=False)
    elif not _problem("airy", observations):
        yield Setting("beam.model", "airy", f"a rough beam, as {problem}", active=is_mosaic and not solved)
    if pattern:
        yield Setting("beam.files", pattern, "found beside the data", active=False)


def _problem(model: str, observations: Sequence[Observation]) -> str:
    """Why the model does not suit the data; empty if it does. Its warnings are left for the check to give."""
    was_disabled, log.logger.disabled = log.logger.disabled, True
    try:
        for observation in observations[: 1 if model in _STATIONS else None]:  # those are slow to load
            open_beam(BeamOptions(model=model), observation)
    except InputError as error:
        reason = str(error).replace(observation.path, "the set").split(". ")[0]
        return "it needs facetflow[lofar]" if "everybeam package" in reason else reason[:_LONGEST_REASON]
    finally:
        log.logger.disabled = was_disabled
    return ""


def _cubes_beside(ms: Path) -> str | None:
    for corner in sorted(ms.parent.glob("*_re.fits")):
        for hand in ("xx", "rr"):
            if corner.name.endswith(ending := f"{hand}_re.fits"):
                return f"{str(corner).removesuffix(ending)}$(corr)_$(reim).fits"
    return None
