"""What the workflow may use of simulate."""

from facetflow.stages.simulate.observe import simulate
from facetflow.stages.simulate.presets import PRESETS, Preset

__all__ = ["PRESETS", "Preset", "simulate"]
