"""The paper's three figures."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from PIL import Image

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.runtime.files import atomic_path
from facetflow.workflow.paper.measure import Result, Truth
from facetflow.workflow.paper.modes import DD_NB, DI_NB, DI_WB, HMP, SSD, Mode

_CUTOUT_REACH = 120  # pixels
_MARKERS: dict[Mode, dict[str, object]] = {
    DI_NB: {"marker": "x", "color": "0.55"},
    DI_WB: {"marker": "x", "color": "0.55"},
    DD_NB: {"marker": ".", "color": "0.55"},
    HMP: {"marker": "o", "color": "black", "markerfacecolor": "none", "markersize": 7},
    SSD: {"marker": "o", "color": "black", "markersize": 3.5},
}


def draw_figures(results: Mapping[Mode, Result], truth: Truth, folder: Path) -> None:
    figures = {"restored": _restored, "flux": _flux_errors, "alpha": _index_errors}
    for name, draw in figures.items():
        draw(results, truth).savefig(drawn := io.BytesIO(), format="png", dpi=90)
        with atomic_path(folder / f"simulation-{name}.png") as temporary:
            Image.open(drawn).convert("L").save(temporary, "PNG", optimize=True)


def _restored(results: Mapping[Mode, Result], truth: Truth) -> Figure:
    """Round the brightest source, all on one scale."""
    figure, first = Figure((10, 3.3), layout="constrained"), results[DI_NB]
    x, y = (int(axis[truth.flux.argmax()]) for axis in (truth.x, truth.y))
    box = Box(x, x + 1, y, y + 1).grown(_CUTOUT_REACH) & Box(0, first.restored.shape[2], 0, first.restored.shape[1])
    extent = (np.array([x - box.x0 + 0.5, x - box.x1 + 0.5, box.y0 - y - 0.5, box.y1 - y - 0.5]) * first.cell).tolist()
    scale = AsinhNorm(results[DD_NB].rms, -3 * first.rms, 100 * first.rms)
    panels = figure.subplots(1, 3, sharey=True)
    for axes, mode in zip(panels, (DI_NB, DD_NB, SSD)):
        image = axes.imshow(results[mode].cutout(box), "gray_r", scale, origin="lower", extent=extent)
        axes.set(title=mode.name, xlabel="east, degrees")
    panels[0].set_ylabel("north, degrees")
    figure.colorbar(image, ax=panels, label="apparent Jy/beam", format="%g", ticks=[-10, 0, 10, 100, 1000])
    return figure


def _flux_errors(results: Mapping[Mode, Result], truth: Truth) -> Figure:
    figure = Figure((10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, best in zip(panels, (HMP, SSD)):
        _against_radius(axes, {mode: results[mode].flux_error for mode in (DI_NB, DD_NB, best)}, truth)
    panels[0].set_ylabel(f"relative flux error at {truth.frequency / 1e6:g} MHz")
    return figure


def _index_errors(results: Mapping[Mode, Result], truth: Truth) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    _against_radius(axes, {mode: results[mode].alpha_error for mode in (DI_WB, HMP, SSD)}, truth)
    axes.set_ylabel("spectral index error")
    return figure


def _against_radius(axes: Axes, errors: Mapping[Mode, np.ndarray], truth: Truth) -> None:
    axes.axhline(0, color="0.8", linewidth=0.8)
    for mode, values in errors.items():
        axes.plot(truth.radius, values, linestyle="none", label=mode.name)[0].set(**_MARKERS[mode])
    axes.set_yscale("symlog", linthresh=0.01)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="radius / half-power radius", xlim=(0, None))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, handletextpad=0.1)
