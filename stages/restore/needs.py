"""The memory that restore needs."""

STRIP_PIXELS = 1 << 18  # stays in cache
LARGEST_STRIP_PIXELS = 1 << 21  # for a wide blend, whose margins would swamp a thin strip
_PROCESS = 170_000_000
_PER_COMPONENT = 1400  # for each Stokes parameter: spectra (fitted, true, apparent), Gaussians to draw, and a name


def bytes_per_thread(stokes: int) -> int:
    return LARGEST_STRIP_PIXELS * (40 + 28 * stokes)


def memory_needed(stokes: int = 1, threads: int = 1, components: int = 0) -> int:
    """Bytes for the whole process. Images are made in strips, so their size does not matter."""
    return _PROCESS + threads * bytes_per_thread(stokes) + components * stokes * _PER_COMPONENT
