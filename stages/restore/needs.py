"""The memory that restore needs."""

STRIP_PIXELS = 1 << 18  # stays in cache
LARGEST_STRIP_PIXELS = 1 << 21  # for a wide blend, whose margins would swamp a thin strip
_PROCESS = 170_000_000
_PER_PLANE = 20_000_000  # its facets, Jones terms and model
_PER_COMPONENT = 1400  # for each Stokes parameter: spectra (fitted, true, apparent), Gaussians to draw, and a name


def bytes_per_thread(stokes: int) -> int:
    return LARGEST_STRIP_PIXELS * (40 + 28 * stokes)


def memory_needed(stokes: int = 1, threads: int = 1, components: int = 0) -> int:
    """Bytes for the whole process. Images are made in strips, so their size does not matter."""
    return _PROCESS + threads * bytes_per_thread(stokes) + components * stokes * _PER_COMPONENT


def bytes_per_plane(pixels: int, stokes: int, common_beam: bool) -> int:
    """For each plane of a cube that is in hand. Smoothing to a common beam holds it whole, with its transform."""
    return min(bytes_per_thread(stokes), _PER_PLANE + pixels * (40 + 28 * stokes)) + common_beam * pixels * (
        24 + 4 * stokes
    )


def memory_for_cube(pixels: int, stokes: int, common_beam: bool, threads: int = 1) -> int:
    return _PROCESS + threads * bytes_per_plane(pixels, stokes, common_beam)
