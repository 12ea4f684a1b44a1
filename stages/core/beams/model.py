"""What a beam model provides."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.visibilities import Observation


class Beam(ABC):
    """The voltage response of one observation's antennas. Making one checks its inputs, and is cheap.

    Antennas with the same response share a pattern. Directions are J2000 unit vectors.
    """

    KEYS: ClassVar[tuple[str, ...]]  # the options that this model reads, beside those that serve all
    # The mean beam is sampled at so many points per half-power width, at so many times, and this far apart in log(nu).
    MEAN_SAMPLING: ClassVar[tuple[int, int, float]] = 16, 32, 0.02
    HOLDS_PYTHONS_LOCK: ClassVar[bool] = False  # while it works out a response, so that threads would gain nothing

    pointing: np.ndarray  # (2,) J2000 RA and Dec of the middle of the pattern
    patterns: np.ndarray  # for each row of the ANTENNA table, its pattern, counted from 0 over the antennas used
    details: str = ""  # which of the model's forms was chosen
    lowest: float = 0.0  # the power below which the model does not hold; 0 if it holds everywhere
    reach: float = np.inf  # radians from the pointing, at the lowest channel; a mosaic takes nothing to be seen beyond

    def __init__(self, options: BeamOptions, observation: Observation) -> None:
        self.options, self.observation = options, observation

    @property
    def description(self) -> str:
        return f"{self.options.model} ({self.details})" if self.details else self.options.model

    @property
    def is_steady(self) -> bool:
        """Whether it is one scalar for all antennas and times."""
        return False

    @classmethod
    def files(cls, options: BeamOptions, observation: Observation) -> list[Path]:
        """The files that the model reads, beside the Measurement Set. They need not exist."""
        return []

    @abstractmethod
    def response(
        self, directions: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray
    ) -> np.ndarray:
        """(direction, time, freq, pattern, entry) complex64, with 1, 2 or 4 entries: always the same number."""

    def applied(self, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray) -> np.ndarray | None:
        """What the data say they are already corrected for, as a response in one direction."""
        return None

    def without_nulls(self) -> Self:
        """The beam with its power held at `lowest` or above, so that it can be divided by."""
        return self

    @abstractmethod
    def time_steps(self, times: np.ndarray) -> np.ndarray:
        """(time - 1,): how much the beam changes between ascending times, in units of what one cell may hold."""

    @abstractmethod
    def frequency_steps(self, frequencies: np.ndarray) -> np.ndarray:
        """Likewise in frequency, unless the user gives a step."""

    def warn_of_limits(self, directions: np.ndarray) -> None:  # noqa: B027
        """Warn if the model is implausible, or does not hold for some of these directions."""

    def warn_of_sources(self, directions: np.ndarray) -> None:  # noqa: B027
        """Likewise for sources off the image, which no blanking marks as doubtful."""
