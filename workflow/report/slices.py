"""What the summary and the page say of a run in slices: the planes of a cube, or intervals of time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from facetflow.workflow.planning.plan import Plan
from facetflow.workflow.report.totals import largest_errors
from facetflow.workflow.reuse.outcomes import Outcome

Row = Mapping[str, Any]  # of one slice, as in planes.csv or intervals.csv
_MOST_DOTS = 60
_MOST_TICKS = 5


def slice_totals(plan: Plan, rows: Sequence[Row], summary: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of the summary that differ. Its noise is that of the median slice."""
    read = (Outcome.read(plan.files.slice(number)) for number in range(len(plan.found.slices)))
    outcomes = [outcome for outcome in read if outcome]
    inner: dict[str, dict[str, float]] = {}
    for stage, cost in (item for outcome in outcomes for item in outcome.costs.items()):
        total = inner.setdefault(stage, dict.fromkeys(cost, 0))
        total |= {name: round(total[name] + amount, 3) for name, amount in cost.items()}
    checks = [summary["self_check"], *(outcome.self_checks for outcome in outcomes)]
    noise, thermal = (_median([row[key] for row in rows]) for key in ("noise", "thermal_noise"))
    ratios = [row["noise"] / row["thermal_noise"] for row in rows if row["thermal_noise"]]
    return {
        "slices": list(rows),
        "slices_imaged": len(outcomes),
        "stages_in_slices": inner,
        "self_check": largest_errors([{f"self_check_{name}": error for name, error in one.items()} for one in checks]),
        **{"noise": noise, "thermal_noise": thermal, "noise_ratio": _median(ratios)},
    }


def _median(values: Sequence[float | None]) -> float | None:
    return float(np.median(known)) if (known := [value for value in values if value is not None]) else None


def brightest(rows: Sequence[Row]) -> int | None:
    return max(
        (k for k, row in enumerate(rows) if row["peak"] is not None), key=lambda k: abs(rows[k]["peak"]), default=None
    )


def abscissa(rows: Sequence[Row]) -> tuple[np.ndarray, str]:
    if "plane" in rows[0]:
        return np.array([row["centre_hz"] for row in rows]) / 1e6, "MHz"
    days = np.array([row["middle_mjd"] for row in rows])
    return (days - days[0]) * 1440, "minutes after the middle of the first interval"


def chart(title: str, rows: Sequence[Row], series: Mapping[str, Sequence[float | None]]) -> dict[str, Any] | None:
    """At most two series of Jy/beam. Positions run from 0 to 1, from the lower left; a blank slice breaks the line."""
    (x, unit), values = abscissa(rows), {name: np.array(one, float) for name, one in series.items()}
    if len(rows) < 2 or not np.isfinite(every := np.concatenate(list(values.values()))).any():
        return None
    low, high = min(0.0, float(np.nanmin(every))), max(0.0, float(np.nanmax(every)))
    span, across = (high - low) or 1.0, (x - x[0]) / np.ptp(x)
    lines = {}
    for name, y in values.items():
        runs = np.split(np.arange(len(y)), np.flatnonzero(np.diff(np.isfinite(y))) + 1)
        lines[name] = [list(zip(across[run], (y[run] - low) / span)) for run in runs if np.isfinite(y[run[0]])]
    return {
        "title": title,
        "unit": unit,
        "lines": lines,
        "has_dots": len(rows) <= _MOST_DOTS,
        "levels": [((level - low) / span, level) for level in _ticks(low, low + span)],
        "ticks": [((tick - x[0]) / np.ptp(x), f"{tick:.10g}") for tick in _ticks(x[0], x[-1])],
    }


def _ticks(low: float, high: float) -> list[float]:
    decade = 10.0 ** math.floor(math.log10((high - low) / _MOST_TICKS))
    step = next(decade * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (decade * factor) < _MOST_TICKS)
    return [step * number for number in range(math.ceil(low / step), math.floor(high / step) + 1)]
