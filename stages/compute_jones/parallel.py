"""A beam's values, worked out on all the threads."""

import mmap
import os
import threading
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.runtime.threads import ordered_map

_LEAST_WORK = 20_000  # matrices for each thread; everybeam makes them in a few times what a fork takes
_LEAST_THREADED_WORK = 100_000  # with fewer, numpy's calls are so short that threads queue for Python's lock


def fill_in_parts(
    beam: Beam,
    shape: tuple[int, ...],
    dtype: type,
    fill: Callable[[np.ndarray, slice], None],
    count: int,
    work: int,
    threads: int,
) -> np.ndarray:
    """An array that `fill(array, part)` fills, for parts of range(count). `work` counts the matrices of all parts.

    A library that holds Python's lock is run in forks of this process, which write to memory that they share with it.
    """
    parts = max(1, min(threads, count, work // (_LEAST_WORK if beam.HOLDS_PYTHONS_LOCK else _LEAST_THREADED_WORK)))
    slices = [slice(*ends) for ends in pairwise(count * part // parts for part in range(parts + 1))]
    if parts == 1 or not beam.HOLDS_PYTHONS_LOCK or threading.active_count() > 1:  # other threads make a fork unsafe
        array: np.ndarray = np.empty(shape, dtype)
        list(ordered_map(lambda part: fill(array, part), slices, 1 if beam.HOLDS_PYTHONS_LOCK else parts))
        return array
    array = np.frombuffer(mmap.mmap(-1, int(np.prod(shape)) * np.dtype(dtype).itemsize), dtype).reshape(shape)
    forks = [(_fork(fill, array, part), part) for part in slices[1:]]
    try:
        fill(array, slices[0])
    finally:
        failed = [part for process, part in forks if process < 0 or os.waitpid(process, 0)[1]]
    for part in failed:  # doing it here gives the values, or else the reason
        fill(array, part)
    return array


def _fork(fill: Callable[[np.ndarray, slice], None], array: np.ndarray, part: slice) -> int:
    """The process's number; -1 if there is no room for another."""
    try:
        if process := os.fork():
            return process
    except OSError:
        return -1
    status = 1
    try:
        fill(array, part)
        status = 0
    finally:
        os._exit(status)
