"""The two jobs that are the workflow's own, not stages: `python -m facetflow.workflow.entry.jobs check|report`."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import Limits, Stage
from facetflow.workflow.planning.layout import Layout


def check(output: Annotated[Path, "The field's output folder."]) -> None:
    """Check the inputs of a run inside another workflow, and save its plan. Reads its request on standard input."""
    from facetflow.stages.core.options import Options
    from facetflow.stages.core.options.declare import parse_options
    from facetflow.workflow.planning.grants import Machine
    from facetflow.workflow.reuse.ledger import Ledger
    from facetflow.workflow.reuse.upkeep import clear_the_way
    from facetflow.workflow.running.launch import accept, plan_field, start_checks
    from facetflow.workflow.running.lock import hold_lock
    from facetflow.workflow.settings.fields import Fields

    request = json.load(sys.stdin)
    options, machine = parse_options(Options, request["options"]), Machine(**request["machine"])
    fields, files = Fields(output, {"": options}, {}), Layout(output)
    found = accept(fields, start_checks(fields, None).result(), None, machine, log.logger.info)[0][""]
    if len(found.sets) != request["sets"]:
        raise InputError(
            f"ms: {len(found.sets)} Measurement Sets are named now, but {request['sets']} were when Snakemake started. "
            "Name each set that a rule makes outright, not by a glob or a list file."
        )
    hold_lock(files)
    plan = plan_field(files, options, found, None, machine)
    plan = replace(plan, **request["shards"])  # the graph is made already
    clear_the_way(plan, Ledger(plan))


def report(
    output: Annotated[Path, "The field's output folder."],
    restored: Annotated[Path, "The record of restore."],
    limits: Limits,
) -> None:
    """Write summary.json and report.html of a finished run."""
    from facetflow.workflow.report.page import write_report
    from facetflow.workflow.report.summary import write_summary

    files = Layout(output)
    write_summary(output, True)
    write_report(output, limits.threads)
    log.note(files=[files.summary.name, files.report.name])


if __name__ == "__main__":
    name = sys.argv.pop(1)
    sys.exit({"check": Stage("check", check), "report": Stage("report", report)}[name]())
