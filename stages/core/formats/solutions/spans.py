"""Times, frequencies and names as messages show them."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

_MJD_ZERO = datetime(1858, 11, 17)


def time_span(times: np.ndarray) -> str:
    def shown(seconds: float) -> str:
        return f"{_MJD_ZERO + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}" if 0 < seconds < 1e11 else f"{seconds:g} s"

    return " to ".join(dict.fromkeys(shown(float(end)) for end in (times.min(), times.max())))


def frequency_span(frequencies: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end / 1e6:.6g}" for end in (frequencies.min(), frequencies.max()))) + " MHz"


def some_of(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
