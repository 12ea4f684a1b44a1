"""A cap on outlying weights, which WSClean calls the weighting rank filter.

Near uniform weighting, a cell that a track only grazes holds few samples, so each of them gets a large weight and adds
much noise. A cell's factor 1 / (offset + slope W) is therefore limited to `cap` times the mean factor of the filled
cells in a square window round it.
"""

import numpy as np

from facetflow.ext.density import cap_lines
from facetflow.stages.core.runtime.threads import ordered_map

_STRIP_CELLS = 1 << 21


def cap_factors(root: np.ndarray, offset: float, slopes: np.ndarray, cap: float, window: int, threads: int) -> None:
    """Raises the outlying cells of a density, (plane, v, u), in place."""
    half, (planes, height, width) = window // 2, root.shape
    step = max(half, _STRIP_CELLS // width)

    def capped(task: tuple[int, int]) -> np.ndarray:
        plane, first = task
        result = np.empty((min(step, height - first), width), np.float32)
        cap_lines(root[plane], offset, slopes[plane], cap, half, first, result)
        return result

    tasks = [(plane, first) for plane in range(planes) for first in range(0, height, step)]
    waiting = []  # a strip is put back only when the next, whose windows reach into it, is done
    for (plane, first), strip in zip(tasks, ordered_map(capped, tasks, threads)):
        waiting.append((root[plane, first : first + step], strip))
        if len(waiting) > 1:
            np.copyto(*waiting.pop(0))
    np.copyto(*waiting.pop())
