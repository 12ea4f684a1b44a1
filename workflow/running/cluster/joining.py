"""How a cluster's job finds its run. Snakemake reads the Snakefile again in each job, perhaps with no environment.

The job's command line names the run's claim (see claims.py). Beside that lies the saved plan, and in it are those of
the submitter's variables that a stage reads.
"""

import os
import re
import sys
from pathlib import Path
from typing import Any

from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.lineage import read_record
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.planning.plan import Run
from facetflow.workflow.running.claims import make_claim, others_claims, own_claim, touched_at

_KEY = "facetflow_run"  # of Snakemake's --config
_JOINED = "FACETFLOW_JOINED"  # Slurm's plugin starts a second Snakemake inside the first, which has the claim


def tell_jobs_of(run: Run, workflow: Any) -> None:
    settings = workflow.config_settings
    settings.config_args = [*(settings.config_args or ()), f"{_KEY}={own_claim(run.files, 'run')}"]


def is_job_of_a_run(workflow: Any) -> bool:
    return not workflow.is_main_process and _KEY in workflow.config_settings.config


def join_run(workflow: Any) -> Run:
    """The job then lasts only as long as the run's claim, so one that is left behind cannot disturb the next run."""
    claim = Path(workflow.config_settings.config[_KEY])
    _require(claim)
    run = Run.read(claim.parents[1] / "run.json")
    if os.environ.get(_JOINED) != str(claim):
        make_claim(own_claim(_folder_of_job(run), "job"), needs=claim)
        _require(claim)  # a new run may have looked for jobs just before this one made itself known
    os.environ.update(read_record(claim).get("variables", {}) | {_JOINED: str(claim)})
    return run


def leave_tidying_to_run(workflow: Any) -> None:
    """The run removes a failed job's outputs. A job that did so itself might remove those of the next run."""
    workflow.execution_settings.keep_incomplete = True


def tidy_after_dead_jobs(run: Run) -> None:
    """When every job has ended. One that died with its node has left its claim and its partial files."""
    for files in (plan.files for plan in run.plans.values() if run.machine.cluster and not run.predicts):
        partial = [*files.work.rglob(".*.partial"), *files.root.glob("images/**/.*.partial")]
        for path in [*others_claims(files, "job"), *partial]:
            if not path.is_relative_to(Layout(files.root, predicts=True).work):  # a prediction may be running
                path.unlink(missing_ok=True)


def _folder_of_job(run: Run) -> Layout:
    """That of its field. While it reads the Snakefile, Snakemake has the job's wildcards only on its command line."""
    named = re.search(r"--target-jobs \S*[:,]field=([^,\s]+)", " ".join(sys.argv))
    return run.plans[named[1]].files if named else run.files


def _require(claim: Path) -> None:
    if touched_at(claim) is None:
        raise InputError(
            f"this job does nothing, because {claim.absolute()} is not there. Either the run that submitted it has "
            "ended, or this node does not share that folder with it."
        )
