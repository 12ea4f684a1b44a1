"""The memory that weigh needs."""

BASE_BYTES = 80 * 10**6
THREAD_BYTES = 130 * 10**6  # a strip of the density, or the blocks of weights that are in hand


def density_bytes(pixels: int) -> int:
    """At most half of the uv plane, in single precision."""
    return 2 * pixels


def memory_needed(pixels: int, natural: bool = False, super_uniform: float = 1) -> int:
    """For an image of so many pixels, on one thread. More threads are used only as far as the memory allows."""
    return BASE_BYTES + THREAD_BYTES + (0 if natural else density_bytes(round(pixels / super_uniform**2)))
