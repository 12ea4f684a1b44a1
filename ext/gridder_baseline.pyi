"""The gridder's inner loops. Every build has this face; `variants.kernels()` gives the one that suits the CPU.

The protocols say what the loops read from their arguments. "Floats" are complex64 values seen as float32.
"""

from collections.abc import Iterable, Sequence
from typing import Protocol, final, type_check_only

import numpy as np

LANES: int
MAX_NODES: int
MAX_CHANNELS: int
TAPS: int
TAP_TERMS: int
MAX_PLANES: int
BESSEL_TERMS: int
MAX_SPECTRA: int
FILTER_CELLS: int

def instruction_sets() -> list[str]: ...

@type_check_only
class _Chunk(Protocol):
    @property
    def uvw(self) -> np.ndarray: ...
    @property
    def time(self) -> np.ndarray: ...
    @property
    def interval(self) -> np.ndarray: ...
    @property
    def antenna1(self) -> np.ndarray: ...
    @property
    def antenna2(self) -> np.ndarray: ...
    @property
    def usable(self) -> np.ndarray: ...
    @property
    def weight(self) -> np.ndarray: ...
    @property
    def longest_baseline(self) -> float: ...

@type_check_only
class _Channels(Protocol):
    @property
    def wavenumbers(self) -> np.ndarray: ...
    @property
    def layouts(self) -> np.ndarray: ...
    @property
    def largest_delays(self) -> np.ndarray: ...
    @property
    def weights(self) -> np.ndarray: ...
    @property
    def folded_weights(self) -> np.ndarray: ...
    @property
    def node_wavenumbers(self) -> np.ndarray: ...
    @property
    def node_frequencies(self) -> np.ndarray: ...
    @property
    def node_widths(self) -> np.ndarray: ...
    @property
    def spacing(self) -> float: ...
    def evenly_spaced(self, delay: float) -> bool: ...

@type_check_only
class _Rule(Protocol):
    @property
    def half_phases(self) -> np.ndarray: ...
    @property
    def positions(self) -> np.ndarray: ...
    @property
    def table(self) -> np.ndarray: ...
    @property
    def acceptance(self) -> float: ...

@type_check_only
class _Extent(Protocol):
    @property
    def l(self) -> float: ...  # noqa: E743
    @property
    def m(self) -> float: ...
    @property
    def n(self) -> float: ...
    @property
    def radius(self) -> float: ...
    @property
    def probes(self) -> np.ndarray: ...

@type_check_only
class _GainTable(Protocol):
    @property
    def values(self) -> np.ndarray: ...
    @property
    def slot(self) -> np.ndarray: ...
    @property
    def antenna1(self) -> np.ndarray: ...
    @property
    def antenna2(self) -> np.ndarray: ...
    @property
    def cell(self) -> np.ndarray: ...

@type_check_only
class _Smearing(Protocol):
    @property
    def spin(self) -> np.ndarray: ...
    @property
    def largest_turns(self) -> np.ndarray: ...
    @property
    def rules(self) -> np.ndarray: ...

@type_check_only
class _Kernel(Protocol):
    @property
    def tap_series(self) -> np.ndarray: ...
    @property
    def bessel_series(self) -> np.ndarray: ...

@type_check_only
class _Grid(Protocol):
    @property
    def kernel(self) -> _Kernel: ...
    u_cells: int
    v_cells: int
    scales: tuple[float, float, float]  # from wavelengths of u, v and w to rows, columns and z
    shear: tuple[float, float]
    floats: np.ndarray  # (pair of planes, row, 4 column)
    first_pairs: np.ndarray  # (basis spectrum + 1,) int32
    pair_z_limits: np.ndarray  # (basis spectrum, MAX_PLANES / 2) float32

@final
class Nodes:
    @property
    def channels(self) -> _Channels: ...
    @property
    def count(self) -> int: ...
    @property
    def largest_u(self) -> float: ...
    @property
    def largest_v(self) -> float: ...
    @property
    def largest_w(self) -> float: ...
    @property
    def nbytes(self) -> int: ...
    @property
    def mean_nodes_per_piece(self) -> float: ...
    def time_nodes(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...

@type_check_only
class Kernels(Protocol):
    __name__: str

    def instruction_sets(self) -> list[str]: ...
    def find_tracks(self, chunk: _Chunk, smearing: bool) -> np.ndarray: ...
    def plan_nodes(
        self, chunk: _Chunk, tracks: np.ndarray, channels: _Channels, rule: _Rule, extent: _Extent
    ) -> Nodes: ...
    def average_data(
        self,
        nodes: Nodes,
        chunk: _Chunk,
        values: Sequence[np.ndarray],  # for each Stokes term, (row, chan) complex64
        scale: float,
        table: _GainTable,
        pauli: int,
        centres: np.ndarray,  # (3, LANES) float64
        out: np.ndarray,  # (tile, node) floats
    ) -> None: ...
    def average_weights(
        self, nodes: Nodes, chunk: _Chunk, scale: float, table: _GainTable, terms: int, out: np.ndarray
    ) -> None: ...
    def sum_response(self, weight: np.ndarray, scale: float, table: _GainTable, terms: int) -> np.ndarray: ...
    def sum_response_by_run(
        self, weight: np.ndarray, scale: float, table: _GainTable, terms: int, edges: np.ndarray
    ) -> np.ndarray: ...
    def add_prediction(
        self,
        nodes: Nodes,
        chunk: _Chunk,
        targets: Sequence[np.ndarray],  # for each Stokes term, (row, chan) complex64
        sign: float,
        table: _GainTable,
        pauli: int,
        centres: np.ndarray,
        node_values: np.ndarray,  # (patch, node) floats
    ) -> None: ...
    def spread(self, plane: _Grid, parts: Iterable[tuple[Nodes, np.ndarray]], rows_used: np.ndarray) -> None: ...
    def gather(
        self,
        plane: _Grid,
        # With the nodes: an offset; spectra, (frequency node, basis spectrum) float32; and values, (node,) floats.
        parts: Iterable[tuple[Nodes, np.ndarray, np.ndarray, np.ndarray]],
        smearing: _Smearing | None,
        radius: float,
    ) -> None: ...
    def mark_blocks(
        self,
        plane: _Grid,
        parts: Iterable[tuple[Nodes, np.ndarray]],
        largest_z: np.ndarray,
        smearing: _Smearing | None,
        radius: float,
    ) -> None: ...
    def fill_grid(
        self,
        plane: _Grid,
        largest_z: np.ndarray,  # (block of rows, block of columns) float32
        taps: np.ndarray,
        turns: np.ndarray,  # (component, 2) float64
        axes: np.ndarray,  # (component, 4) float32
        cutoff: np.ndarray,  # (component,) float32
        first_powers: np.ndarray,  # (component + 1,) int32
        least_z: np.ndarray,  # (power,) float32
        weights: np.ndarray,  # (power, plane) float32
    ) -> None: ...
    def sum_components(
        self,
        nodes: Nodes,
        offsets: np.ndarray,  # (group, 3, LANES) float64
        spectra: np.ndarray,  # (frequency node, component) float32
        shapes: np.ndarray | None,  # (group, 6, LANES) float64
        smearing: _Smearing | None,
        origin: np.ndarray,
        values: np.ndarray,  # (node,) floats
    ) -> None: ...
    def curvature_map(
        self, dl: np.ndarray, dm: np.ndarray, l0: float, m0: float, n0: float, depth: float
    ) -> np.ndarray: ...
    def add_plane(
        self, image: np.ndarray, first: int, t: np.ndarray, order: int, strip: np.ndarray, to_strip: bool
    ) -> None: ...
