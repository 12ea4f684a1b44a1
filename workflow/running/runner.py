"""`facetflow run` and `facetflow predict`: Snakemake in this process, with our progress in place of its chatter."""

import gc
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr
from io import StringIO
from pathlib import Path

from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.entry.pipeline import Pipeline, hand_to_snakefile
from facetflow.workflow.executables import client_words, name_command_for_headers
from facetflow.workflow.planning.findings import Prediction
from facetflow.workflow.running.claims import release_claims
from facetflow.workflow.running.cluster.joining import tidy_after_dead_jobs
from facetflow.workflow.running.forking import stage_server
from facetflow.workflow.running.launch import machine_for, plan_run, start_checks
from facetflow.workflow.settings.fields import Fields

_HERE = Path(__file__).parents[1]
# With these Snakemake runs no job, and what it prints is the answer.
_QUESTIONS = (
    *("dryrun", "touch", "dag", "rulegraph", "filegraph", "d3dag", "summary", "detailed_summary", "lint", "report"),
    *("list_rules", "list_target_rules", "list_changes", "list_untracked", "unlock", "delete_all_output"),
    *("list_input_changes", "list_params_changes", "delete_temp_output", "print_compilation", "containerize"),
)


def run_workflow(fields: Fields, prediction: Prediction | None, cores: int | None, words: Sequence[str]) -> int:
    """The exit status. `words` are Snakemake's options and targets."""
    checks = start_checks(fields, prediction)  # runs while Snakemake loads
    gc.disable()  # collecting during so many imports only wastes time
    from snakemake.cli import args_to_api

    from facetflow.workflow.running.monitor import Monitor

    parser, arguments = _snakemake_arguments(cores, words, many_fields="" not in fields.options)
    gc.freeze()
    gc.enable()
    cluster = arguments.executor not in (None, "local")
    if cluster:
        machine = machine_for(None, arguments.jobs or 1, None)
    else:
        machine = machine_for(arguments.cores or arguments.jobs, None, arguments.resources)
        arguments.cores, arguments.jobs = machine.cores, None
        arguments.max_jobs_per_timespan = None  # its timer would keep the process alive for another second
    only_asks = any(getattr(arguments, name, None) for name in _QUESTIONS)
    run = plan_run(fields, checks.result(), prediction, machine)
    name_command_for_headers()  # before the claim, which passes it on
    hand_to_snakefile(pipeline := Pipeline(run, claim=not only_asks))
    if only_asks:
        return int(not args_to_api(arguments, parser))
    is_finished = all(ledger.is_current(ledger.files.report_record) for ledger in pipeline.ledgers.values())
    with ExitStack() as stack:
        stack.callback(release_claims)
        if not (cluster or is_finished or _has_own_software(arguments)):
            reads_fits = any(plan.options.beam.model == "fits" for plan in run.plans.values())
            client_words[:] = stack.enter_context(stage_server(["astropy.io.fits"] * reads_fits))
        monitor = stack.enter_context(Monitor(run, chatter=arguments.verbose or arguments.printshellcmds))
        if succeeded := args_to_api(arguments, parser):
            tidy_after_dead_jobs(run)
    return monitor.conclude(succeeded, targets=sorted(set(arguments.targets) - {"all"}))


def _has_own_software(arguments: Namespace) -> bool:
    """Whether jobs run in a conda environment or a container, and so with other executables than ours."""
    methods = ("software_deployment_method", "use_conda", "use_apptainer", "use_envmodules")
    return any(getattr(arguments, name, None) for name in methods)


def _snakemake_arguments(cores: int | None, words: Sequence[str], many_fields: bool) -> tuple[object, Namespace]:
    from snakemake.cli import parse_args
    from snakemake_interface_common.exceptions import WorkflowError

    ours = ["--snakefile", str(_HERE / "Snakefile"), "--workflow-profile", str(_HERE / "profiles/local")]
    ours += ["--drop-metadata"]  # only Snakemake's own report reads it, and writing it delays every job
    ours += [f"--cores={cores}"] * bool(cores) + ["--keep-going"] * many_fields
    said = StringIO()  # which profiles it uses, or its usage of several pages and then the error
    try:
        with redirect_stderr(said):
            parser, arguments = parse_args([*ours, *_with_bundled_profiles(words)])
    except (SystemExit, WorkflowError) as error:
        reason = re.split("[Ee]rror: ", said.getvalue())[-1] if isinstance(error, SystemExit) else str(error)
        reason = reason.strip().rstrip(".")
        if "--executor" in reason and "slurm" in reason:
            reason += ". Slurm needs facetflow's extra `slurm`"
        elif "cluster-generic" in reason:
            reason += ". PBS, Grid Engine and LSF need facetflow's extra `cluster`"
        raise InputError(f"{reason}. See `facetflow run --help` and `snakemake --help`.") from None
    if arguments.directory or arguments.configfile or arguments.config:
        raise InputError("--directory, --configfile and --config are not passed on. Name a config, and use --set.")
    return parser, arguments


def _with_bundled_profiles(words: Sequence[str]) -> list[str]:
    """`--profile slurm` is the user's own profile of that name if there is one, and otherwise ours."""
    split = [part for word in words for part in (word.split("=", 1) if word.startswith("--profile=") else [word])]
    own = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "snakemake")
    for index, name in enumerate(split[1:], 1):
        bundled = _HERE / "profiles" / name
        if split[index - 1] == "--profile" and bundled.is_dir() and not (Path(name).exists() or (own / name).exists()):
            split[index] = str(bundled)
    return split
