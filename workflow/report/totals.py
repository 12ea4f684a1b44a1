"""The figures of summary.json that are worked out from the facts of several jobs."""

from collections.abc import Mapping, Sequence
from typing import Any

from facetflow.stages.core.products.verdict import Cycle

Facts = Mapping[str, Any]
_SELF_CHECK = "self_check_"


def noise_figures(best: Cycle | None, restored: Facts) -> dict[str, float | None]:
    """Those of the best cycle, or else those that restore took from the cube that it delivered. None: unknown."""
    found = vars(best) if best and (best.thermal_noise or not restored.get("thermal_noise")) else restored
    noise, thermal = found.get("noise"), found.get("thermal_noise") or None
    return {
        "noise": noise,
        "thermal_noise": thermal,
        "noise_ratio": noise / thermal if thermal and noise is not None else None,
        "reduced_chi_squared": found.get("chi_squared") or None,
    }


def data_figures(sets: Sequence[Facts]) -> dict[str, Any]:
    """From what ingest noted of each Measurement Set. The counts are None unless every set has them."""
    counted = sets and all("total_samples" in facts for facts in sets)
    samples = sum(facts["total_samples"] for facts in sets) if counted else None
    return {
        "columns": list(dict.fromkeys(facts["column"] for facts in sets if "column" in facts)),
        "samples": samples,
        "flagged_share": sum(facts["flagged_samples"] for facts in sets) / samples if samples else None,
    }


def distinct_statistics(jobs: Sequence[Facts]) -> list[Facts]:
    """Jobs that read the same input note the same statistics."""
    entries = (entry for facts in jobs for entry in facts.get("statistics", []))
    return list({(entry["what"], entry["share"], entry["where"]): entry for entry in entries}.values())


def largest_errors(jobs: Sequence[Facts]) -> dict[str, float | None]:
    """For each kind of self-check. Gridding and prediction are listed even if they were not checked."""
    errors: dict[str, float | None] = {"gridding": None, "prediction": None}
    for key, value in (item for facts in jobs for item in facts.items()):
        if key.startswith(_SELF_CHECK) and isinstance(value, int | float):
            name = key.removeprefix(_SELF_CHECK)
            errors[name] = max(value, errors.get(name) or 0.0)
    return errors
