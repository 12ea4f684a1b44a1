import numpy as np

def uv_bounds(uvw: np.ndarray) -> tuple[float, np.ndarray]: ...
def add_density(
    uvw: np.ndarray,
    v_ranges: np.ndarray,
    weight: np.ndarray,
    planes: np.ndarray,
    scale_u: np.ndarray,
    scale_v: np.ndarray,
    limits: np.ndarray,
    strip: np.ndarray,
    first_line: int,
) -> None: ...
def cap_lines(
    root_density: np.ndarray, offset: float, slope: float, cap: float, half: int, first_line: int, result: np.ndarray
) -> None: ...
def apply_weighting(
    uvw: np.ndarray,
    weight: np.ndarray,
    planes: np.ndarray,
    scale_u: np.ndarray,
    scale_v: np.ndarray,
    limits: np.ndarray,
    root_density: np.ndarray,
    offset: float,
    slopes: np.ndarray,
    tapers: np.ndarray,
    result: np.ndarray,
    sums: np.ndarray,
) -> int: ...
