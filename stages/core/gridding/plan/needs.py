"""The least memory in which a gridding or prediction stage works. Given more, it reads the data fewer times."""

PROCESS_BYTES = 100e6  # the interpreter, its libraries and the plans
_WORK_PER_PIXEL = 200  # bytes, for a pixel of the largest tile with all its w planes, its nodes and its images
_LARGEST_TILE = 1400**2
_STREAMING = 150e6


def memory_needed(pixels: int, stokes: int = 1) -> int:
    """Bytes for the whole process. Threads are used only as far as the memory given allows."""
    return int(PROCESS_BYTES + _STREAMING * (1 + stokes) / 2 + _WORK_PER_PIXEL * min(pixels, _LARGEST_TILE))


def largest_grid_bytes(pixels: int) -> float:
    """What one grid of components may take within that."""
    return _STREAMING / 3 + 0.75 * _WORK_PER_PIXEL * min(pixels, _LARGEST_TILE)
