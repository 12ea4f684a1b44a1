"""Measurement Sets as they really come: opened, described, selected from and read."""

from facetflow.stages.core.formats.measurement_set.description import Description, describe
from facetflow.stages.core.formats.measurement_set.table import AppliedBeam, MeasurementSet

__all__ = ["AppliedBeam", "Description", "MeasurementSet", "describe"]
