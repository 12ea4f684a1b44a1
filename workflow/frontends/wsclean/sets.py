"""What a command line needs to know of its Measurement Sets: WSClean counts channels and integrations."""

from dataclasses import dataclass
from pathlib import Path

from facetflow.stages.core.formats.measurement_set import MeasurementSet, describe
from facetflow.stages.core.options import Options
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.products.visibilities import Observation, Window
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.frontends.wsclean.command import Command

_ROWS_READ = 50_000  # of each set
_UNSAMPLED = 1.05  # by which the rows that were not read may reach further


@dataclass(frozen=True)
class Contents:
    observations: list[Observation]
    windows: list[Window]  # of every set, within -spws
    integrations: int  # of the first set
    uv_extent: float  # greatest |u| or |v|, in wavelengths


def read_contents(command: Command) -> Contents:
    if not command.sets:
        raise InputError("no Measurement Set is given. Name them after the flags.")
    field, spws = command.get("field", [0]), command.get("spws")
    data = DataOptions(column=command.get("data-column"), field=field if field == "all" else tuple(field))
    observations, windows, integrations, extent = [], [], 0, 0.0
    for path in command.sets:
        found = describe(path, data, most_rows=_ROWS_READ, coordinates_only=True)
        observations.append(found.observation)
        extent = max(extent, _UNSAMPLED * float(found.uv_extent[:2].max()))
        with MeasurementSet(path) as ms:
            own = found.observation.windows
            windows += [window for window in own if not spws or ms.spectral_window(window.description_id) in spws]
            integrations = integrations or len(ms.integration_times)
    if not windows:
        raise InputError(f"-spws: no set has rows in the spectral windows {spws}. They count from 0.")
    return Contents(observations, windows, integrations, extent)


def has_samples(options: Options) -> bool:
    """Whether any selected sample is unflagged."""
    first = Path(options.ms[0])
    described = (describe(path, options.data, centre_of=first, most_rows=_ROWS_READ) for path in options.ms)
    return any(not one.observation.empty_because for one in described)
