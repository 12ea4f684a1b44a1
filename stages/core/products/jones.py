"""The Jones terms of one Measurement Set, as factors that each keep their own time and frequency grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.products.base import Product
from facetflow.stages.core.products.bulk import Bulk


@dataclass(frozen=True)
class JonesFactor:
    """Corrupting gains in the basis of the feeds, constant in each cell of time and frequency. NaN: no solution.

    Under the law `matrix`, values are complex64 and the last axis has 1 (scalar), 2 (diagonal) or 4 entries
    (00, 01, 10, 11). Under the others they are float64 parameters, evaluated at each channel, with 1 or 2 entries:
    `tec` (TECU), `tec3rd`, `clock` (seconds) and `rotationmeasure` (rad/m^2, 1 entry).
    """

    name: str
    law: str
    values: Bulk  # (direction, time, freq, antenna, entry)
    time_edges: np.ndarray  # (time - 1,) a row's cell is searchsorted(time_edges, TIME, "right")
    frequency_edges: np.ndarray  # (freq - 1,) likewise
    antenna_index: np.ndarray  # for each row of the ANTENNA table, its place on the antenna axis
    direction_index: np.ndarray  # for each facet, its place on the direction axis


@dataclass(frozen=True)
class BeamPower:
    """|M|^2 of the beam alone, averaged over time and baselines, from which the smooth beam is made."""

    frequencies: np.ndarray  # (freq,) ascending
    x: np.ndarray  # (nx,) ascending, evenly spaced pixel coordinates that span the image
    y: np.ndarray  # (ny,)
    smooth: Bulk  # (freq, ny, nx) float32
    at_facets: np.ndarray  # (freq, facet), at the facets' centres
    samples: float  # this set's weight in a mean over several
    lowest: float = 0.0  # the response below which the model does not hold


@dataclass(frozen=True)
class Pointing:
    """The beam of some of a set's fields, in a run whose fields or sets differ in their beams."""

    fields: np.ndarray  # FIELD_IDs
    centre: np.ndarray  # (2,) J2000 RA and Dec
    description: str  # of the model
    in_view: np.ndarray  # (facet,) bool; the others have a gain of 0
    factor: JonesFactor
    power: BeamPower  # its x and y span only the facets in view


@dataclass(frozen=True)
class Jones(Product):
    KIND = "Jones terms"

    factors: Sequence[JonesFactor]  # multiplied left to right; none for a direction-independent run
    ms_path: str
    facet_centres: np.ndarray  # of the facets that they were made for
    beam_power: BeamPower | None = None  # of all the pointings together
    pointings: Sequence[Pointing] = ()  # if there are any, the last of `factors` is the first one's beam
    beam_is_a_factor: bool = True  # False if the beam is applied only to images and models

    @property
    def has_solutions(self) -> bool:
        return len(self.factors) > (self.beam_power is not None and self.beam_is_a_factor)

    def pointing_of(self, field: int) -> Pointing | None:
        """`field` is as in `Block`."""
        return next((one for one in self.pointings if field < 0 or field in one.fields), None)

    def factors_of(self, field: int) -> Sequence[JonesFactor]:
        pointing = self.pointing_of(field)
        return [*self.factors[:-1], pointing.factor] if pointing else self.factors

    def in_view_of(self, field: int) -> np.ndarray | None:
        """See `Pointing`. None if the field sees every facet."""
        pointing = self.pointing_of(field)
        return None if pointing is None or pointing.in_view.all() else pointing.in_view
