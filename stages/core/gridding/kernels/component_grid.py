"""A uv grid for points and Gaussians at any position, filled by direct sums and read like a tile's grid.

A crowded patch has far more nodes than its grid has cells, so it is cheaper to sum its components on the cells, and
to interpolate from those. No image is made, so a component need not lie on a pixel. With (u, v) sheared as for a
tile, plane k of the w term's series (see "The w term" in docs/method.md) holds, for a component of flux S at the
offset (dl, dm) from the patch's centre,

    S exp(2 pi i (u dl + v dm)) exp(-(eta_1^2 + eta_2^2) / 2) <T_k(t + tau (x + i eta_1))>

T_k is a Chebyshev polynomial, t the component's depth scaled to [-1, 1], and <> the mean over a standard normal x.
For a Gaussian, eta_j = 2 pi (u, v) . sigma_j, for two axes sigma_j of one standard deviation, chosen so that only the
first has a depth, tau. The mean is a polynomial in i eta_1, of which a few powers are enough. A point has no axes.

An image would be divided by the kernel's taper before its transform. Here a short filter does that to the grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.ext.gridder_baseline import FILTER_CELLS, LANES, MAX_PLANES, TAPS, Nodes
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.smearing import Smearing
from facetflow.stages.core.gridding.kernels.kernel import Kernel
from facetflow.stages.core.gridding.plan.tiles import Slab

_SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
_TAIL_SHARE = 0.05  # of the kernel's tolerance: a Gaussian is left out where its visibility is below this
_MOST_FAINTNESS = 10  # no more, as the errors of overlapping Gaussians add up
_MARGIN_BLOCKS = -(-(TAPS - 1 + FILTER_CELLS) // LANES)  # after a node's block, as far as the kernel and filter read
_HALF_BLOCK_DIAGONAL = (LANES - 1) / math.sqrt(2)
_POWERS = np.arange(1, MAX_PLANES)
# The peak of eta^j exp(-eta^2 / 2) / j!. Times (z tau)^j, it bounds what power j adds to a visibility.
_POWER_PEAKS = np.array([(j / math.e) ** (j / 2) / math.factorial(j) for j in _POWERS.tolist()])


def component_grid_shape(slab: Slab, kernel: Kernel, largest_uvw: np.ndarray) -> tuple[int, int]:
    """The cells along u and along v of a whole grid that holds baselines up to `largest_uvw`, in wavelengths."""
    sheared = largest_uvw[:2] + largest_uvw[2] * np.abs(slab.shear)
    u_cells, v_cells = (2 * (int(half) + 2) for half in sheared * _cells_per_wavelength(slab, kernel))
    return u_cells, v_cells


def _cells_per_wavelength(slab: Slab, kernel: Kernel) -> np.ndarray:
    return 2 * kernel.padding * np.maximum([slab.extent.l, slab.extent.m], 1e-15)


@dataclass(frozen=True)
class NodeSet:
    """Nodes, and the point from which their smearing grows."""

    nodes: Nodes
    phase_centre: np.ndarray


class ComponentGrid:
    """Laid out as a TileGrid, but only as wide as the nodes need, and filled only where they fall."""

    def __init__(
        self, slab: Slab, kernel: Kernel, largest_uvw: np.ndarray, parts: Sequence[NodeSet], smearing: Smearing | None
    ) -> None:
        self.slab, self.kernel = slab, kernel
        self.u_cells, self.v_cells = component_grid_shape(slab, kernel, largest_uvw)
        along_u, along_v = _cells_per_wavelength(slab, kernel).tolist()
        self.scales, self.shear = (along_u, along_v, np.pi * slab.depth), slab.shear
        self.floats, self.first_pairs, self.pair_z_limits = np.zeros((3, 0))
        blocks = [cells // LANES + 1 + _MARGIN_BLOCKS for cells in (self.u_cells // 2, self.v_cells)]
        self._largest_z = np.full(blocks, -1, np.float32)
        places = [(part.nodes, slab.centre - part.phase_centre) for part in parts]
        kernels().mark_blocks(self, places, self._largest_z, smearing, slab.extent.farthest)
        for view in (self._largest_z, self._largest_z.T) * _MARGIN_BLOCKS:
            view[1:] = np.maximum(view[1:], view[:-1])

    def load(self, lmn: np.ndarray, shapes: np.ndarray | None, fluxes: np.ndarray, term_kernels: list[Kernel]) -> None:
        """`lmn` and `shapes` are as in `Sources`. `fluxes` are (component, basis spectrum), each with its kernel."""
        largest_z, (rows, columns) = float(self._largest_z.max()), self._largest_z.shape
        pairs = [kernel.pairs(largest_z) for kernel in term_kernels]
        self.first_pairs = np.cumsum([0, *pairs], dtype=np.int32)
        self.pair_z_limits = np.array([kernel.pair_z_limits for kernel in term_kernels])
        self.floats = np.zeros(0)  # the last ones go before the next are made
        self.floats = np.zeros((sum(pairs), LANES * rows, 4 * LANES * columns), np.float32)

        offsets, per_depth = lmn - self.slab.centre, -2 / max(self.slab.depth, 1e-30)
        sigmas, depths = self._axes(np.zeros((len(lmn), 2, 3)) if shapes is None else shapes)
        tau, sizes = per_depth * depths, np.linalg.norm(fluxes, axis=1)
        # Every component may add the same error, so the faint ones need less precision.
        faintness = np.sqrt(np.mean(np.square(sizes))) / np.maximum(sizes, 1e-300)
        tolerance = np.minimum(term_kernels[0].tolerance * np.clip(faintness, 1, _MOST_FAINTNESS), 1)
        with np.errstate(divide="ignore"):
            least_z = (tolerance[:, None] / _POWER_PEAKS) ** (1 / _POWERS) / np.abs(tau)[:, None]
        least_z = np.column_stack([np.full(len(lmn), -1), least_z[:, : 2 * max(pairs) - 1]])
        kept = least_z < max(largest_z, 0)
        t = np.clip(per_depth * self.slab.depth_of(offsets) - 1, -1, 1)
        component, means = np.nonzero(kept)[0], _chebyshev_means(t, tau, 2 * max(pairs))[kept]
        weights = np.hstack([means[:, : 2 * n] * flux[component, None] for n, flux in zip(pairs, fluxes.T)])
        eta = (2 * np.pi * sigmas / self.scales[:2]).reshape(-1, 4)
        # Along w a Gaussian's ridge moves by z tau.
        cutoff = np.sqrt(-2 * np.log(_TAIL_SHARE * tolerance)) + largest_z * np.abs(tau)
        kernels().fill_grid(
            self,
            self._largest_z,
            self.kernel.filter_taps,
            offsets[:, :2] / self.scales[:2],
            eta.astype(np.float32),
            (cutoff + _HALF_BLOCK_DIAGONAL * np.linalg.norm(eta, axis=1)).astype(np.float32),
            np.cumsum([0, *kept.sum(axis=1)], dtype=np.int32),
            least_z[kept].astype(np.float32),
            weights.astype(np.float32, "C"),
        )

    def _axes(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """sigma_1 and sigma_2, as (component, axis, l or m); and the depth of sigma_1."""
        sigmas = _SIGMA_PER_FWHM * shapes
        depths = self.slab.depth_of(sigmas)
        angle = np.arctan2(depths[:, 1], depths[:, 0])
        mixing = np.moveaxis(np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]), -1, 0)
        return mixing @ sigmas[..., :2], np.hypot(*depths.T)


def _chebyshev_means(t: np.ndarray, tau: np.ndarray, planes: int) -> np.ndarray:
    """(component, j, k): the coefficient of (i eta)^j in <T_k(t + tau (x + i eta))>.

    That is the coefficient of the Hermite polynomial He_j(x) in T_k(t + tau x). It follows from the recurrences
    T_k+1 = 2 t T_k - T_k-1 and x He_j = He_j+1 + j He_j-1.
    """
    means = np.zeros((planes, planes, len(t)))
    means[0, 0] = 1
    for k in range(1, planes):
        product = t * means[k - 1]
        product[1:] += tau * means[k - 1, :-1]
        product[:-1] += tau * means[k - 1, 1:] * np.arange(1, planes)[:, None]
        means[k] = product if k == 1 else 2 * product - means[k - 2]
    return means.T
