"""Finds out how the Snakefile is being used, and gives its rules their pipeline.

This module, the rules and running/cluster/joining.py are the only code that looks into Snakemake's `workflow` object.
"""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from facetflow.workflow.entry.embedded import EmbeddedPipeline
from facetflow.workflow.entry.pipeline import Pipeline, handed_over, or_exit
from facetflow.workflow.executables import name_command_for_headers, name_source_for_conda, put_executables_on_path
from facetflow.workflow.planning.grants import Machine
from facetflow.workflow.running.cluster.joining import is_job_of_a_run, join_run, tell_jobs_of
from facetflow.workflow.running.launch import machine_for, plan_run, start_checks
from facetflow.workflow.running.monitor import explain_failures_at_exit
from facetflow.workflow.settings.config import read_config
from facetflow.workflow.settings.fields import Fields, as_overrides, parse_fields

DEMO = Path("demo")


def open_pipeline(workflow: Any, config: Mapping[str, Any], snakefile: str) -> Pipeline:
    put_executables_on_path()
    name_command_for_headers()
    if workflow.deployment_settings and workflow.deployment_settings.deployment_method:
        name_source_for_conda()
    settings = workflow.resource_settings
    machine, in_job = machine_for(settings.cores, settings.nodes, settings.resources), not workflow.is_main_process
    if not _is_main(workflow, snakefile):
        return or_exit(lambda: _embedded(json.dumps(config, default=str), machine, in_job))
    pipeline = handed_over[0] if handed_over else or_exit(lambda: _on_its_own(workflow, snakefile, machine, in_job))
    run = pipeline.run
    if not (in_job or pipeline.checks_later):
        tell_jobs_of(run, workflow)
    if not run.machine.cluster:
        budget = run.machine.budget(pipeline.all_options()[0]) or 0
        workflow.register_resource("mem_mb", budget // 10**6 - run.machine.own_memory_mb)
        workflow.register_resource("_cores", run.machine.cores)
    return pipeline


def lacks_demo(workflow: Any, snakefile: str) -> bool:
    """Whether this is the demo, and its data are yet to be simulated. Their config is written last."""
    return _is_main(workflow, snakefile) and _wants_demo(workflow) and not (DEMO / "config.yaml").exists()


def spare_benchmarks(workflow: Any) -> None:
    """`facetflow run` does without them: watching a job takes 2% of a core, and its record has its time and memory."""
    for rule in workflow.rules if handed_over else ():
        rule._benchmark = None


def _is_main(workflow: Any, snakefile: str) -> bool:
    own = Path(snakefile).resolve()
    return Path(workflow.main_snakefile).resolve() in (own, own.parents[1] / "Snakefile") and (
        workflow.modifier.is_main_snakefile()
    )


def _wants_demo(workflow: Any) -> bool:
    given = workflow.overwrite_configfiles or "ms" in (workflow.config_settings.config or {})
    return not (given or handed_over or is_job_of_a_run(workflow))


@functools.cache  # each `use rule` reads the Snakefile again
def _embedded(config: str, machine: Machine, in_job: bool) -> Pipeline:
    values = json.loads(config)
    awaited = values.pop("wait_for", None) or []
    fields = parse_fields(values, [], "the config of facetflow's module")
    return EmbeddedPipeline(fields, machine, [awaited] if isinstance(awaited, str) else awaited, in_job)


def _on_its_own(workflow: Any, snakefile: str, machine: Machine, in_job: bool) -> Pipeline:
    if is_job_of_a_run(workflow):
        return Pipeline(join_run(workflow), in_job=True)
    fields = _fields_of_command_line(workflow, snakefile)
    pipeline: Pipeline
    if in_job or lacks_demo(workflow, snakefile):
        pipeline = EmbeddedPipeline(fields, machine, [], in_job)
    else:
        pipeline = Pipeline(plan_run(fields, start_checks(fields, None).result(), None, machine))
    if not in_job:
        explain_failures_at_exit(pipeline.run)
    return pipeline


def _fields_of_command_line(workflow: Any, snakefile: str) -> Fields:
    # Snakemake's own reading of a config lets a repeated key pass, and takes 12:30:00 for a number.
    paths = [Path(path) for path in workflow.overwrite_configfiles]
    if _wants_demo(workflow):
        paths = [Path(snakefile).resolve().parents[1] / "config" / "config.yaml"]
    overrides = [word for path in paths[1:] for word in as_overrides(read_config(path))]
    overrides += as_overrides(workflow.config_settings.config or {})
    return parse_fields(read_config(paths[0]) if paths else {}, overrides, str(paths[0] if paths else "--config"))
