"""The stage executables, as the workflow sees them."""

import inspect
import json
import os
import shlex
import shutil
import sys
import sysconfig
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from facetflow.stages.core.stage import Limits, Stage
from facetflow.stages.restore.public import COMMAND_VARIABLE

IMAGING_STAGES = (
    "ingest",
    "weigh",
    "tessellate",
    "compute-jones",
    "build-psf",
    "grid-facets",
    "normalize",
    "deconvolve",
    "degrid-predict",
    "restore",
)
client_words: list[str] = []  # put before each job's command by a run that forks its stages; see running/forking


def stage(name: str) -> Stage:
    return import_module(f"facetflow.stages.{name.replace('-', '_')}.cli").main


def takes_limits(name: str) -> bool:
    return any(parameter.annotation is Limits for parameter in inspect.signature(stage(name).run).parameters.values())


def put_executables_on_path() -> None:
    """Jobs then find the stages of this very installation, whether or not its environment is active."""
    os.environ["FACETFLOW_PYTHON"] = sys.executable  # for the profiles
    user_scripts = sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))
    for folder in (sysconfig.get_path("scripts"), Path(sys.argv[0]).absolute().parent, user_scripts):
        if Path(folder, "facetflow-ingest").exists():
            os.environ["PATH"] = f"{folder}{os.pathsep}{os.environ.get('PATH', os.defpath)}"
            return


def name_command_for_headers() -> None:
    os.environ.setdefault(COMMAND_VARIABLE, shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]))


def name_source_for_conda() -> None:
    """workflow/envs/stages.yaml installs facetflow from where this installation came from."""
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError, ValueError, KeyError):
        origin = json.loads(metadata.distribution("facetflow").read_text("direct_url.json") or "")
        if repository := origin.get("vcs_info"):
            origin["url"] = f"{repository['vcs']}+{origin['url']}@{repository['commit_id']}"
        os.environ.setdefault("FACETFLOW_SOURCE", origin["url"])


def launcher() -> str:
    """Shell words that start a job so that it ends when Snakemake is killed, and cannot disturb the next run."""
    setpriv = shutil.which("setpriv")
    tied = ["setpriv", "--pdeathsig", "TERM"] if setpriv and b"pdeathsig" in Path(setpriv).read_bytes() else []
    return shlex.join(["exec", *tied, *client_words]).replace("{", "{{").replace("}", "}}")
