"""Values of an input that are legal but may not be meant, such as exact zeros and outliers, kept for the report."""

from facetflow.stages.core.runtime import log


def record_statistic(what: str, share: float, where: str, advice: str, *, warn: bool = False) -> None:
    """`what` completes "5% of ...", `share` is from 0 to 1, `where` may be empty, and `advice` is whole sentences."""
    entry = {"what": what, "share": float(share), "where": where, "advice": advice}
    if entry not in (known := log.record.facts.get("statistics", [])):
        log.note(statistics=[*known, entry])
    if warn:
        log.warn(f"{100 * share:.3g}% of {what}{f' ({where})' if where else ''}. {advice}")
