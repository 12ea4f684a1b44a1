"""The memory that deconvolve needs."""

LARGEST_CORE = 400  # pixels on the side of what is fitted at once, without the wings of its Gaussians
_PROCESS = 300_000_000  # with the PSFs in use and the model
_WINDOW_PIXELS = (LARGEST_CORE + 200) ** 2
_PER_WINDOW_PIXEL = 100  # for each band: the views, the drawings and the Fourier transforms
_PER_PIXEL = 8  # for each Stokes plane: the wide-band image, its smoothed copies, and the map of the islands


def bytes_per_thread(pixels: int, bands: int) -> int:
    return min(pixels, _WINDOW_PIXELS) * bands * _PER_WINDOW_PIXEL


def memory_needed(pixels: int, bands: int, stokes: int = 1, threads: int = 1) -> int:
    """Bytes for the whole process; the cube stays on disk. Polarised planes are summed through two more images."""
    return _PROCESS + pixels * _PER_PIXEL * (stokes + 2 * (stokes > 1)) + threads * bytes_per_thread(pixels, bands)
