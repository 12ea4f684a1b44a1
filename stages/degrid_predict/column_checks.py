"""Refuses, before the first row is written, a column that would not hold the prediction."""

import json
import os
from typing import Any

import numpy as np

from facetflow.stages.core.formats.measurement_set.cells import stored_shape
from facetflow.stages.core.formats.measurement_set.centre import separation
from facetflow.stages.core.formats.measurement_set.selection.fields import SAME_POSITION
from facetflow.stages.core.formats.measurement_set.table import CHUNK_ROWS, UNFINISHED, AppliedBeam, MeasurementSet
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

MODES = ("write", "add", "subtract")
_RESERVED = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "IMAGING_WEIGHT", "FLOAT_DATA", "FLAG", "FLAG_ROW", "FLAG_CATEGORY")
# These give back exactly what was written, to any rows in any order.
_EXACT_MANAGERS = (
    "StandardStMan",
    "TiledColumnStMan",
    "TiledShapeStMan",
    "TiledCellStMan",
    "IncrementalStMan",
    "StManAipsIO",
)
_KNOWN_TROUBLE = {
    "DyscoStMan": "is compressed by Dysco, which would spoil a model",
    "SiscoStMan": "is compressed by Sisco, which can only be written whole and in order",
    "StokesIStMan": "is stored by StokesIStMan, which holds Stokes I only",
}


def check_column(observation: Observation, column: str, mode: str, overwrite: bool, with_beam: bool = False) -> None:
    """It changes nothing. `with_beam` says whether the prediction goes through a beam model."""
    if mode not in MODES:
        raise InputError(f"The mode is {mode!r}, but expected one of {', '.join(MODES)}.")
    with MeasurementSet(observation.path) as ms:
        ms.require_columns_to_write()
        exists, where = column in ms.columns, f"{column} of {ms.path}"
        if not os.access(ms.path, os.W_OK) or not os.access(ms.path / "table.dat", os.W_OK):
            raise InputError(f"{ms.path} is read-only, so {column} cannot be written. Predict into a copy.")
        if ms.sources:
            raise InputError(f"{ms.path} only refers to the rows of other sets. Predict into those, or a deep copy.")
        is_misfit = exists and column not in ms.columns_of_type("complex", "dcomplex")
        if is_misfit or column in _RESERVED or not column.strip() or not column.isprintable():
            raise InputError(f"{column!r} is no column for visibilities in {ms.path}. Use one such as MODEL_DATA.")
        if not exists and mode != "write":
            raise InputError(f"{ms.path} has no column {column}, which mode {mode} needs. Name one that holds data.")
        if exists and column in (observation.column, "DATA") and not overwrite:
            what = "is the column that is imaged" if column == observation.column else "holds the observed data"
            raise InputError(f"{where} {what}. Predict into another, such as MODEL_DATA, or give --overwrite.")
        if exists:
            require_exact_storage(ms, column, "Predict into a new column, or into a copy of the set without that.")
        earlier = unfinished_mark(ms, column)
        if earlier.get("mode") == "write" and (mode != "write" or earlier["field"] != observation.field):
            raise InputError(
                f"{where} holds part of an interrupted prediction for field {earlier['field']}. Finish that one first."
            )
        if exists:
            _require_cells(ms, column, observation, filled=mode != "write")
        if (
            with_beam
            and mode != "write"
            and not _same_beam(ms.applied_beam(column), ms.applied_beam(observation.column))
        ):
            raise InputError(
                f"The LOFAR_APPLIED_BEAM keywords of {where} differ from those of {observation.column}, for which the "
                f"beam is computed. Set data.column to {column}, and give --overwrite."
            )
        if column == "MODEL_DATA" and any(name.startswith("definedmodel_field") for name in ms.main.keywordnames()):
            log.warn(
                f"{ms.path} holds a virtual model, which CASA may use in place of {column}. Its delmod removes it."
            )


def require_exact_storage(ms: MeasurementSet, column: str, remedy: str) -> None:
    if (manager := ms.storage_manager(column)) not in _EXACT_MANAGERS:
        trouble = _KNOWN_TROUBLE.get(manager, f"is stored by {manager}, which is not known to keep what is written")
        raise InputError(f"{column} of {ms.path} {trouble}. {remedy}")


def unfinished_mark(ms: MeasurementSet, column: str) -> dict[str, Any]:
    return json.loads(ms.keywords(column).get(UNFINISHED, "{}"))


def _require_cells(ms: MeasurementSet, column: str, observation: Observation, filled: bool) -> None:
    """Looks at the first and the last row of each window in every chunk of rows."""
    for number, (descriptions, fields) in enumerate(zip(ms.chunks("DATA_DESC_ID"), ms.chunks("FIELD_ID"))):
        own = np.isin(fields, observation.fields)
        for description in np.unique(descriptions[own]).tolist():
            wanted = ms.layout(description).shape
            for row in (number * CHUNK_ROWS + np.flatnonzero(own & (descriptions == description))[[0, -1]]).tolist():
                if (shape := stored_shape(ms, column, row)) is None and filled:
                    raise InputError(f"{column} of {ms.path} holds nothing in row {row}. Name a column that is filled.")
                if shape not in (None, wanted):
                    raise InputError(
                        f"{column} of {ms.path} has cells of shape {shape} in row {row}, but the data have {wanted[0]} "
                        f"channels and {wanted[1]} correlations. Predict into a new column."
                    )


def _same_beam(first: AppliedBeam, second: AppliedBeam) -> bool:
    if first.direction is None or second.direction is None:
        return first == second
    return first.mode == second.mode and separation(first.direction, second.direction) <= SAME_POSITION
