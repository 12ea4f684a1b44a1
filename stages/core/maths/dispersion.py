"""The angles, in radians, that solved parameters give at a frequency nu. The constants are DP3's and LoSoTo's.

tec               phase     -8.44797245e9 TEC / nu      TEC in units of 1e16 electrons per square metre
tec3rd            phase     -1e21 value / nu^3
clock             phase     2 pi nu delay               delay in seconds
rotationmeasure   rotation  RM (c / nu)^2               RM in radians per square metre
"""

import numpy as np

from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT

TEC_TO_PHASE = -8.44797245e9

_FACTOR_AND_POWER = {
    "tec": (TEC_TO_PHASE, -1),
    "tec3rd": (-1e21, -3),
    "clock": (2 * np.pi, 1),
    "rotationmeasure": (SPEED_OF_LIGHT**2, -2),
}


def angle_at(law: str, parameters: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The two arrays broadcast; frequencies are in hertz."""
    factor, power = _FACTOR_AND_POWER[law]
    return factor * parameters * np.asarray(frequencies, float) ** power
