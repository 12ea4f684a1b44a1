"""From a config to the plan of a run. Nothing here writes in the output folder."""

import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from facetflow.stages.core.options import Options
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.machine import usable_threads
from facetflow.workflow.executables import IMAGING_STAGES
from facetflow.workflow.planning.describe import plan_lines, refusal_text, shortages
from facetflow.workflow.planning.digests import changed_sets
from facetflow.workflow.planning.findings import Findings, Prediction
from facetflow.workflow.planning.grants import Machine, count_deconvolve_shards, count_shards, grant_resources
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.planning.plan import Plan, Run
from facetflow.workflow.reuse.signatures import signatures_of
from facetflow.workflow.running.aside import Aside
from facetflow.workflow.settings.fields import Fields

Checked = dict[str, tuple[Findings | None, list[str]]]  # by field: what was found, and the problems


def start_checks(fields: Fields, prediction: Prediction | None, for_run: bool = True) -> Aside[Checked]:
    def check() -> Checked:
        from facetflow.workflow.planning.check import check_fields

        checked = check_fields(fields.options, prediction, for_run)
        for name, (found, problems) in checked.items():
            if found and for_run and not problems and not prediction:
                changed = changed_sets(Layout(Path(fields.options[name].output)), found.sets)
                checked[name] = replace(found, changed_sets=changed), problems
        return checked

    return Aside(check, "Reading the inputs")


def check_only(fields: Fields, cores: int | None) -> int:
    checked = start_checks(fields, None, for_run=False).result()
    _, refused = accept(fields, checked, None, Machine(usable_threads(cores or 0)), print)
    if not refused:
        print("All inputs are in order.")
    return int(bool(refused))


def plan_run(fields: Fields, checked: Checked, prediction: Prediction | None, machine: Machine) -> Run:
    accepted, refused = accept(fields, checked, prediction, machine, log.logger.info)
    files = Layout(_name_for_rules(fields.output), predicts=prediction is not None)
    plans = {
        name: plan_field(replace(files, root=files.root / name), fields.options[name], found, prediction, machine)
        for name, found in accepted.items()
    }
    return Run(files, machine, plans, refused)


def plan_field(
    files: Layout, options: Options, found: Findings, prediction: Prediction | None, machine: Machine
) -> Plan:
    shards = count_shards(options, found, machine)
    # PSFs are kept for the whole run, so those made on another kind of machine stay as they were cut.
    made = [] if options.resources.shards else list(files.psfs(1, "").parent.glob("*of*.h5"))
    psf_shards = int(made[0].stem.partition("of")[2]) if made else shards
    grants = grant_resources(stages_of(options, prediction), options, found, machine)
    signatures, deconvolve_shards = signatures_of(options, found), count_deconvolve_shards(options, found, machine)
    return Plan(files, options, found, shards, psf_shards, grants, signatures, prediction, deconvolve_shards)


def machine_for(cores: int | None, nodes: int | None, resources: Any) -> Machine:
    """From Snakemake's --cores, --jobs and --resources. It has a number of nodes only if jobs go to a cluster."""
    limit = resources["mem_mb"].value if resources and "mem_mb" in resources else None
    return Machine(usable_threads(cores or 0), nodes is not None, limit and int(limit) * 10**6)


def stages_of(options: Options, prediction: Prediction | None) -> list[str]:
    if prediction:
        return ["ingest", "tessellate", "compute-jones", "degrid-predict"]
    unused = () if options.deconvolve.max_cycles else ("deconvolve", "degrid-predict")
    return [*(stage for stage in IMAGING_STAGES if stage not in unused), "report"]


def accept(
    fields: Fields, checked: Checked, prediction: Prediction | None, machine: Machine, show: Callable[[str], None]
) -> tuple[dict[str, Findings], dict[str, str]]:
    """Show each field's plan or its problems. Only if no field is left is that an error."""
    accepted, refused = {}, dict(fields.refused)
    for name, (found, problems) in checked.items():
        options = fields.options[name]
        stages = stages_of(options, prediction)
        if found:
            problems = [*problems, *shortages(stages, options, found, machine)]
        if problems or not found:
            refused[name] = "\n".join(problems)
            continue
        accepted[name] = found
        lines = [f"Field       {name}"] * bool(name) + plan_lines(stages, options, found, machine)
        show("\n".join([*lines, *(f"warning: {warning}" for warning in found.warnings), ""]))
    refusals = "\n".join(refusal_text(name, why) for name, why in refused.items())
    if not accepted:
        raise InputError(refusals)
    if refused:
        log.logger.error("facetflow: error: %s\n", refusals)
    return accepted, refused


def _name_for_rules(output: Path) -> Path:
    """A link to the folder if its name is unusual: Snakemake reads braces as wildcards, and clusters lose quotes."""
    if re.fullmatch(r"[A-Za-z0-9_./][A-Za-z0-9_./+-]*", str(output)) and output.name:
        return output
    link = Path(".snakemake", "outputs", hashlib.sha256(os.fsencode(output.resolve())).hexdigest()[:12])
    link.parent.mkdir(parents=True, exist_ok=True)
    if not link.is_symlink():
        link.symlink_to(output.resolve())
    return link
