"""A run from Python."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from facetflow.stages.restore.public import COMMAND_VARIABLE
from facetflow.workflow.settings.config import read_config
from facetflow.workflow.settings.fields import parse_fields


class RunError(Exception):
    """A run was refused or failed. The message is what `facetflow run` printed last."""


def run_config(
    config: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Sequence[str] = (),
    cores: int | None = None,
    snakemake_options: Sequence[str] = (),
    quiet: bool = False,
) -> Path:
    """Do what `facetflow run` does with a config file, or with a mapping of the same keys; return the output folder.

    The run has a process of its own, so that its signals, lock and event loop leave a notebook's alone.
    Bad settings raise InputError, and any other failure RunError.
    """
    values = config if isinstance(config, Mapping) else read_config(Path(config))
    output = parse_fields(values, overrides, "config" if values is config else str(config)).output
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".yaml") as file:
        json.dump(values, file, default=str, ensure_ascii=False)
        file.flush()
        command = [sys.executable, "-P", "-m", "facetflow.workflow", "run", file.name, f"--cores={cores or 'all'}"]
        command += [*(f"--set={override}" for override in overrides), *snakemake_options]
        environment = os.environ | {COMMAND_VARIABLE: "facetflow.run, from Python"}
        with subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        ) as process:
            lines = []
            try:
                for line in process.stdout or []:
                    lines.append(line)
                    if not quiet:
                        print(line, end="", flush=True)
            except BaseException:
                process.terminate()
                raise
    if process.returncode:
        errors = [index for index, line in enumerate(lines) if ": error: " in line]
        raise RunError("".join(lines[errors[0] if errors else -20 :]).strip())
    return output
