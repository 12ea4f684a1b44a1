"""facetflow-wsclean. It imports what it needs when it runs, as pipelines call it just for its help."""

import io
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr

from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import exit_status
from facetflow.workflow.frontends.wsclean.command import BANNER, help_text, idle_notes, read_command

_FAILED = 255


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        _execute(words)
    except (InputError, OSError, MemoryError) as error:
        _tell_failure(error)
        return _FAILED
    except KeyboardInterrupt:
        return 130
    except Exception:
        _tell_failure(InputError("this is a fault in facetflow. Please report it, with the lines below."))
        sys.excepthook(*sys.exc_info())
        return _FAILED
    return 0


def _tell_failure(error: Exception) -> None:
    """In WSClean's words, which some pipelines look for in the log in place of the exit status."""

    def fail() -> None:
        raise error

    with redirect_stderr(io.StringIO()) as said:
        exit_status("facetflow-wsclean", fail)
    sys.stdout.flush()
    lines = [f"+ >>> {line}" for line in said.getvalue().splitlines()]
    print("+ An exception occurred:", *lines, sep="\n", file=sys.stderr)


def _execute(words: list[str]) -> None:
    command = read_command(words)
    if not words or "help" in command or "version" in command:
        print(BANNER if "version" in command else help_text())
        return
    modes = [f"-{flag}" for flag in ("predict", "continue", "draw-model", "restore", "restore-list") if flag in command]
    if len(modes) > 1:
        raise InputError(f"{' and '.join(modes)} exclude each other. Give one.")
    only_prints = "print-config" in command or "dry-run" in command
    if not only_prints:
        print(BANNER, *idle_notes(command), sep="\n", flush=True)
    if set(modes) - {"-predict", "-continue"}:
        from facetflow.workflow.frontends.wsclean.drawing import draw_model, restore_model

        if only_prints:
            print(f"# {modes[0]} runs no config.")
            return
        written = draw_model(command) if "draw-model" in command else restore_model(command)
    else:
        from facetflow.workflow.frontends.wsclean.running import Job

        job = Job(command, ["facetflow-wsclean", *words])
        if only_prints:
            print(job.config_text(), end="")
            return
        written = job.run()
    if written:
        print(f"Wrote {written[0]}" + f" and {len(written) - 1} more files" * (len(written) > 1))
