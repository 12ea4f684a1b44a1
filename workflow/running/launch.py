"""From a config to a run that Snakemake can start: check the inputs, lock the output, and save the plan."""

import hashlib
import logging
import os
import re
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from facetflow.stages.core.options import Options
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.machine import usable_threads
from facetflow.stages.core.stage import exit_status
from facetflow.workflow.executables import IMAGING_STAGES, put_executables_on_path
from facetflow.workflow.planning.describe import plan_lines, refusal_text, shortages
from facetflow.workflow.planning.findings import Findings, Prediction
from facetflow.workflow.planning.grants import Machine, count_shards, grant_resources
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.planning.plan import Plan, Run
from facetflow.workflow.running import recovery
from facetflow.workflow.running.aside import Aside
from facetflow.workflow.running.lock import hold_lock
from facetflow.workflow.running.monitor import explain_failures_at_exit
from facetflow.workflow.running.stamps import retire_stamps, write_stamps
from facetflow.workflow.settings.config import read_config
from facetflow.workflow.settings.fields import Fields, as_overrides, parse_fields

# Names the saved run. A cluster's jobs inherit it, and so read the plan instead of checking everything again.
RUN_VARIABLE = "FACETFLOW_RUN"

Checked = dict[str, tuple[Findings | None, list[str]]]  # by field: what was found, and the problems


def start_checks(fields: Fields, prediction: Prediction | None, for_run: bool = True) -> Aside[Checked]:
    def check() -> Checked:
        from facetflow.workflow.planning.check import check_fields

        return check_fields(fields.options, prediction, for_run)

    return Aside(check, "Reading the inputs")


def check_only(fields: Fields, cores: int | None) -> int:
    checked = start_checks(fields, None, for_run=False).result()
    _, refused = _accept(fields, checked, None, Machine(usable_threads(cores or 0)), print)
    if not refused:
        print("All inputs are in order.")
    return int(bool(refused))


def prepare_run(
    fields: Fields, checked: Checked, prediction: Prediction | None, machine: Machine, dry_run: bool
) -> Run:
    accepted, refused = _accept(fields, checked, prediction, machine, log.logger.info)
    files = Layout(_name_for_rules(fields.output), predicts=prediction is not None)
    hold_lock(files)
    plans = {}
    for name, found in accepted.items():
        own = replace(files, root=files.root / name)
        if name:
            hold_lock(own)
        plans[name] = _plan(own, fields.options[name], found, prediction, machine, dry_run)
    run = Run(files, machine, plans, refused)
    os.environ[RUN_VARIABLE] = str(run.write())
    return run


def machine_for(cores: int | None, nodes: int | None, resources: Any) -> Machine:
    """From Snakemake's --cores, --jobs and --resources. It has a number of nodes only if jobs go to a cluster."""
    limit = resources["mem_mb"].value if resources and "mem_mb" in resources else None
    return Machine(usable_threads(cores or 0), nodes is not None, limit and int(limit) * 10**6)


def run_for_snakefile(workflow: Any, demo: Path | None = None) -> Run:
    """The run that a Snakefile's rules work on. Under plain Snakemake, the inputs are checked here."""
    put_executables_on_path()
    if RUN_VARIABLE not in os.environ:
        log.logger.addHandler(logging.StreamHandler())
        log.logger.setLevel(logging.INFO)
        if status := exit_status("facetflow", partial(_prepare_for_plain_snakemake, workflow, demo)):
            sys.exit(status)
    run = Run.read(Path(os.environ[RUN_VARIABLE]))
    if not run.machine.cluster:
        budget = run.machine.budget(next(iter(run.plans.values())).options) or 0
        workflow.register_resource("mem_mb", budget // 10**6 - run.machine.own_memory_mb)
        workflow.register_resource("_cores", run.machine.cores)
    return run


def before_first_job(run: Run) -> None:
    for plan in run.plans.values():
        retire_stamps(plan.files, plan.stamps)
        recovery.remove_unused(plan)
        plan.write()


def _prepare_for_plain_snakemake(workflow: Any, demo: Path | None) -> None:
    # Snakemake's own reading of a config lets a repeated key pass, and takes 12:30:00 for a number.
    paths = [Path(path) for path in workflow.overwrite_configfiles]
    overrides = list(as_overrides(workflow.config_settings.config or {}))
    if not paths and "ms" not in (workflow.config_settings.config or {}) and demo:
        paths = [demo]
        _simulate_demo()
    later = [word for path in paths[1:] for word in as_overrides(read_config(path))]
    fields = parse_fields(
        read_config(paths[0]) if paths else {}, later + overrides, str(paths[0] if paths else "--config")
    )
    settings = workflow.resource_settings
    machine = machine_for(settings.cores, settings.nodes, settings.resources)
    run = prepare_run(fields, start_checks(fields, None).result(), None, machine, workflow.output_settings.dryrun)
    explain_failures_at_exit(run)


def _simulate_demo() -> None:
    if not Path("demo", "config.yaml").exists():  # simulate writes it last
        log.logger.info("No config was given, so this is the demo. Simulating its data in demo/.")
        if subprocess.run(["facetflow-simulate", "--output=demo", "--preset=demo"], check=False).returncode:
            raise InputError("the demo could not be simulated.")


def _stages(options: Options, prediction: Prediction | None) -> list[str]:
    if prediction:
        return ["ingest", "tessellate", "compute-jones", "degrid-predict"]
    unused = () if options.deconvolve.max_cycles else ("deconvolve", "degrid-predict")
    return [*(stage for stage in IMAGING_STAGES if stage not in unused), "report"]


def _accept(
    fields: Fields, checked: Checked, prediction: Prediction | None, machine: Machine, show: Callable[[str], None]
) -> tuple[dict[str, Findings], dict[str, str]]:
    """Show each field's plan or its problems. Only if no field is left is that an error."""
    accepted, refused = {}, dict(fields.refused)
    for name, (found, problems) in checked.items():
        options = fields.options[name]
        stages = _stages(options, prediction)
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


def _plan(
    files: Layout, options: Options, found: Findings, prediction: Prediction | None, machine: Machine, dry_run: bool
) -> Plan:
    if not prediction:
        recovery.remove_untrusted(files)
    shards = count_shards(options, found, machine)
    # PSFs are kept for the whole run, so those made on another kind of machine stay as they were cut.
    made = [] if options.resources.shards else list(files.psfs(1, "").parent.glob("*of*.h5"))
    psf_shards = int(made[0].stem.partition("of")[2]) if made else shards
    grants = grant_resources(_stages(options, prediction), options, found, machine)
    plan = Plan(files, options, found, shards, psf_shards, grants, write_stamps(files, options, found), prediction)
    if not prediction and not dry_run:
        recovery.step_back(plan)
    return plan


def _name_for_rules(output: Path) -> Path:
    """A link to the folder if its name is unusual: Snakemake reads braces as wildcards, and clusters lose quotes."""
    if re.fullmatch(r"[A-Za-z0-9_./][A-Za-z0-9_./+-]*", str(output)) and output.name:
        return output
    output.mkdir(parents=True, exist_ok=True)
    link = Path(".snakemake", "outputs", hashlib.sha256(os.fsencode(output.resolve())).hexdigest()[:12])
    link.parent.mkdir(parents=True, exist_ok=True)
    if not link.is_symlink():
        link.symlink_to(output.resolve())
    return link
