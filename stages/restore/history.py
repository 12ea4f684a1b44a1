"""How the images were made, for the HISTORY of their headers."""

import json
import os
from pathlib import Path

from facetflow.stages.core.products.base import open_hdf5
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.products.weights import Weights
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.restore.public import COMMAND_VARIABLE

_LONGEST_COMMAND = 4000  # characters; a run of many Measurement Sets has a far longer one


def history(weights: Path | None, observation: Observation | None, subtracted: str | None) -> tuple[str, ...]:
    """The run's command comes from the environment, so that another spelling of it does not make a job run again."""
    lines = [_weighting(weights)] if weights else []
    if observation:
        lines.append(f"Column: {observation.column}.")
    if subtracted:
        lines.append(f"Subtracted from the data: {subtracted}.")
    command = os.environ.get(COMMAND_VARIABLE) or log.record.command
    cut = " [cut short]" * (len(command) > _LONGEST_COMMAND)
    return (*filter(None, lines), f"Command: {command[:_LONGEST_COMMAND]}{cut}")


def _weighting(path: Path) -> str:
    """From the settings that weigh stored with the weights, which are what was done whatever the config says now."""
    with open_hdf5(path) as file:
        if file.attrs.get("kind") != Weights.KIND:
            raise InputError(f"{path} does not hold imaging weights. Give the output of facetflow-weigh.")
        stored = json.loads(file.attrs.get("settings", "{}"))
    settings = {key.removeprefix("weighting."): value for key, value in stored.items() if key.startswith("weighting.")}
    if not (scheme := settings.pop("scheme", None)):
        return ""
    if scheme != "briggs":
        settings.pop("robust", None)
    return f"Weighting: {', '.join([scheme, *(f'{key} {value}' for key, value in settings.items())])}."
