"""One run at a time in an output folder, and none until the jobs of the run before it have stopped. See claims.py."""

import os
import time
from pathlib import Path

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.lineage import read_record
from facetflow.workflow.planning.describe import counted
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.running.claims import (
    make_claim,
    others_claims,
    own_claim,
    owner_lives,
    release_claims,
    touched_at,
)

SILENCE = 30.0  # seconds for which a claim from another machine must stay untouched to count as dead
_LONG_AGO = 900  # seconds; a claim this much older than ours is dead, whatever the machines' clocks say
_POLL = 0.2
_FOR_JOBS = ("FACETFLOW_", "EVERYBEAM_")  # the variables that stages read, which the claim passes to a cluster's jobs
_dead_runs: set[str] = set()  # by their claims' name, which is the same in each of their fields


def hold_lock(files: Layout) -> None:
    """Claim the work folder until `release_claims`, or the end of this process."""
    files.root.resolve().mkdir(parents=True, exist_ok=True)  # the root may be a link
    # Each run makes its claim before it looks for others, so of two that start together at least one sees the other.
    variables = {name: value for name, value in os.environ.items() if name.startswith(_FOR_JOBS)}
    make_claim(own := own_claim(files, "run"), variables=variables)
    now = touched_at(own) or time.time()
    for claim in others_claims(files, "run"):
        owner = read_record(claim)
        who = f"process {owner.get('pid')} on {owner.get('host')}"
        if claim.name not in _dead_runs and _is_running(claim, who, now):
            release_claims()
            raise InputError(
                f"{files.root.resolve()} is in use by another run ({who}). Wait, stop it, or choose another output."
            )
        _dead_runs.add(claim.name)
        claim.unlink(missing_ok=True)  # this tells its jobs to stop
    _outlast_jobs(others_claims(files, "job"), now)


def _is_running(claim: Path, who: str, now: float) -> bool:
    if (lives := owner_lives(claim)) is not None:
        return lives
    if (first := touched_at(claim)) is None or first < now - _LONG_AGO:
        return False
    log.logger.info("Another run (%s) was at work here. Waiting up to %.0f s to see if it still is.", who, SILENCE)
    deadline = time.monotonic() + SILENCE
    while (latest := touched_at(claim)) == first and time.monotonic() < deadline:
        time.sleep(_POLL)
    return latest not in (first, None)


def _outlast_jobs(claims: list[Path], now: float) -> None:
    """Wait until each has removed its claim, or has fallen silent, as on a node that died."""
    heard: dict[Path, tuple[float, float]] = {}  # a claim's time, and when we first saw that
    has_told = False
    while True:
        for claim in claims:
            touched = touched_at(claim)
            if touched is not None and (claim not in heard or heard[claim][0] != touched):
                heard[claim] = touched, time.monotonic()
            is_silent = touched is None or touched < now - _LONG_AGO or time.monotonic() > heard[claim][1] + SILENCE
            if is_silent or owner_lives(claim) is False:
                claim.unlink(missing_ok=True)
                heard.pop(claim, None)
        if not (claims := list(heard)):
            return
        if not has_told:
            log.logger.info("Waiting for the end of %s that an earlier run left behind.", counted(len(claims), "job"))
            has_told = True
        time.sleep(_POLL)
