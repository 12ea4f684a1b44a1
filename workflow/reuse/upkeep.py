"""What a run changes in its folder before its first job. A question, such as a dry run, does none of this."""

import os
import shutil
import time
from pathlib import Path

from facetflow.stages.core.runtime import log
from facetflow.workflow.planning.plan import Plan
from facetflow.workflow.reuse.ledger import Ledger
from facetflow.workflow.reuse.scratch import renew_trigger, trigger_file

_PARTIAL = ".*.partial"
_BACKDATING = 3600  # seconds; more than the clocks of two nodes differ by


def clear_the_way(plan: Plan, ledger: Ledger) -> None:
    """Leave only current work, so that the summary and later runs can trust every record that they find."""
    files = plan.files
    for path in ledger.damaged:
        log.logger.info("%s was damaged or changed after it was made, and is discarded.", path)
    in_results = (path for name in ("images", "intervals") for path in (files.root / name).rglob(_PARTIAL))
    partial = [] if files.predicts else [*files.root.glob(_PARTIAL), *in_results]
    # The records go first: a product that has none counts for nothing, should this be cut short.
    leftovers = sorted(ledger.leftovers(), key=lambda path: path.suffix != ".json")
    for path in [*leftovers, *partial, *ledger.work_files(_PARTIAL), *_unused(plan)]:
        path.unlink(missing_ok=True)
    for folder in files.slices.glob("*/"):
        if folder.name.isdecimal() and int(folder.name) >= len(plan.found.slices):
            shutil.rmtree(folder)
    renew_trigger(files)
    for path in ledger.outdated_results():
        if path.stat().st_mtime >= trigger_file(files).stat().st_mtime:
            os.utime(path, (time.time() - _BACKDATING,) * 2)
    plan.write()


def put_times_in_order(ledger: Ledger) -> None:
    """Date every current file after those that it was made from, as Snakemake expects."""
    start = time.time() - _BACKDATING
    for number, job in enumerate(ledger.current.values()):
        for path in job.files():
            os.utime(path, (start + number / 1000,) * 2)


def _unused(plan: Plan) -> list[Path]:
    """What was made for Measurement Sets or shards that the run no longer has."""
    files, unused = plan.files, []
    for path in files.visibilities(0).parent.glob("*"):
        if (index := path.name.partition(".")[0]).isdecimal() and int(index) >= len(plan.found.sets):
            unused.append(path)
    for pattern, count in (("psf/*/*of*.h5", plan.psf_shards), ("cycle*/*-*of*.h5", plan.shards)):
        unused += [path for path in files.work.glob(pattern) if not path.stem.endswith(f"of{count}")]
    return unused
