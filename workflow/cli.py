"""The `facetflow` command. Each subcommand imports what it needs when it runs, so that help is quick."""

import argparse
import logging
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from facetflow.stages.core.parsing.flags import Once
from facetflow.stages.core.version import VERSION

if TYPE_CHECKING:
    from facetflow.workflow.settings.fields import Fields

_MODEL_SUFFIXES = (".fits", ".fit", ".fits.gz", ".h5", ".txt", ".skymodel")
_PASSED_ON = (
    "Other words go to Snakemake: options such as --dry-run, --forcerun RULE and --profile slurm, "
    "and the targets visibilities, weights, facets, jones, psf, dirty, model and images."
)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["simulate"]:
        from facetflow.stages.simulate.cli import main as simulate

        _prepare_process()
        return simulate(words[1:])
    parser = build_parser()
    configs = [words.pop(1)] if _starts_with_config(words) else []
    arguments, others = parser.parse_known_args(_with_model_flags(words) if words[:1] == ["predict"] else words)
    if arguments.command in ("run", "predict", "check"):
        arguments.config, arguments.others = _split_config(configs, others, arguments.command == "check", parser)
    elif others:
        parser.error(f"unrecognized arguments: {' '.join(others)}")

    from facetflow.stages.core.stage import exit_status

    _prepare_process()
    statuses: list[int | None] = []
    return exit_status("facetflow", lambda: statuses.append(arguments.action(arguments))) or statuses[0] or 0


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "facetflow", description="A direction-dependent, wide-band imager for radio interferometers."
    )
    parser.add_argument("--version", action="version", version=f"facetflow {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, action: Callable[[argparse.Namespace], int | None] | None, about: str
    ) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        added.set_defaults(action=action)
        added.register("action", None, Once)
        return added

    init = command("init", _init, "Print a config to start from.")
    init.add_argument("paths", nargs="+", type=Path, metavar="FILE", help="Measurement Sets, or a DDFacet parset.")

    check = command("check", _check, "Check every input, and print the plan with the memory and disk that it needs.")
    _add_config_flags(check, "")

    run = command("run", _run, "Image. Only what is missing or out of date is made.")
    _add_config_flags(run, " [TARGET ...] [SNAKEMAKE OPTIONS]")
    run.epilog = _PASSED_ON

    predict = command("predict", _predict, "Predict a model's visibilities into a column of each Measurement Set.")
    _add_config_flags(predict, " --model FILE --column NAME [OPTIONS] [SNAKEMAKE OPTIONS]")
    about = "A text sky model, a model.h5 or a FITS image. For a FITS file in each band, give them all, or a glob."
    predict.add_argument("--model", action="append", required=True, metavar="FILE", help=about)
    predict.add_argument("--column", required=True, metavar="NAME", help="The column; it is made if it is absent.")
    predict.add_argument("--mode", choices=["write", "add", "subtract"], default="write", help="Default: write.")
    predict.add_argument("--region", metavar="FILE", help="Keep only what lies inside this DS9 region.")
    predict.add_argument("--outside", action="store_true", help="Keep what lies outside the region instead.")
    predict.add_argument("--overwrite", action="store_true", help="Allow a change to the column that is imaged.")
    about = "Flag the samples for which a direction of the model has no solution."
    predict.add_argument("--flag-unsolved", action="store_true", help=about)

    report = command("report", _report, "Write summary.json and report.html, also for an unfinished run.")
    report.add_argument("output", nargs="?", type=Path, default="results", help="A run's output folder, or its config.")
    report.add_argument("--threads", type=int, default=0, help="Threads (default: every allowed core).")
    report.add_argument("--finished", action="store_true", help=argparse.SUPPRESS)

    inspect = command("inspect", _inspect, "Summarise a stage's product, a Measurement Set or a solution file.")
    inspect.add_argument("path", type=Path, metavar="FILE")
    inspect.add_argument("--export", type=Path, metavar="DIR", help="Write the product's images here, as FITS.")

    command("simulate", None, "Write a Measurement Set, its solutions and its true sky.")

    links = command("links", _links, "Make links named wsclean and DDF.py, for the front of a pipeline's PATH.")
    links.add_argument("folder", type=Path, metavar="DIR", help="Where the links go; it is made if it is absent.")

    paper = command("paper", _paper, "Repeat the simulation of Tasse et al. (2018), Sect. 6.")
    paper.add_argument("folder", type=Path, help="Where the data and the runs go.")
    paper.add_argument("--reduced", action="store_true", help="A small version.")
    paper.add_argument("--cores", type=int, default=0, help="Cores to use (default: all that are allowed).")
    paper.add_argument("--docs", type=Path, metavar="DIR", help="Write the manual's figures and table here.")
    return parser


def _add_config_flags(parser: argparse.ArgumentParser, rest: str) -> None:
    parser.usage = f"%(prog)s [CONFIG] [--set KEY=VALUE] [--cores N]{rest}"
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="Override a setting, as in image.size=4096. Repeat it for more; with enough, no CONFIG file is needed.",
    )
    about = "Cores to use (default: all that are allowed)."
    parser.add_argument("--cores", "-c", action="store", type=_cores, metavar="N", help=about)  # changes no result


def _cores(text: str) -> int | None:
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive whole number or all, but found {text!r}")
    return None if text == "all" else int(text)


def _starts_with_config(words: list[str]) -> bool:
    return len(words) > 1 and words[0] in ("run", "predict", "check") and not words[1].startswith("-")


def _with_model_flags(words: list[str]) -> list[str]:
    """A shell makes several words of `--model *.fits`. Each gets a flag, or it would be taken for Snakemake's."""
    flagged: list[str] = []
    for word in words:
        if flagged[-2:-1] == ["--model"] and word.lower().endswith(_MODEL_SUFFIXES) and not word.startswith("-"):
            flagged.append("--model")
        flagged.append(word)
    return flagged


def _split_config(
    configs: list[str], others: list[str], strict: bool, parser: argparse.ArgumentParser
) -> tuple[Path | None, list[str]]:
    """The config comes first, or is the first of the other words that ends like one."""
    for index, word in enumerate(others):
        flag = others[index - 1] if index else ""
        if not configs and word.endswith((".yaml", ".yml")) and "profile" not in flag and not word.startswith("-"):
            configs, others = [word], others[: index - (flag == "--configfile")] + others[index + 1 :]
            break
    for flag, word in zip(["", *others], others):
        if configs and word.endswith((".yaml", ".yml")) and not flag.startswith("-") and not word.startswith("-"):
            parser.error(f"{configs[0]} and {word} are both configs, but a run has one. Use --set to change it.")
    if strict and others:
        parser.error(f"unrecognized arguments: {' '.join(others)}")
    return (Path(configs[0]) if configs else None), others


def _prepare_process() -> None:
    logging.getLogger("facetflow").addHandler(logging.StreamHandler())
    logging.getLogger("facetflow").setLevel(logging.INFO)
    logging.getLogger("facetflow").propagate = False
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # an idle pool of threads costs time at every start


def _fields(arguments: argparse.Namespace) -> "Fields":
    from facetflow.stages.core.runtime.errors import InputError
    from facetflow.workflow.settings.config import read_config
    from facetflow.workflow.settings.fields import parse_fields

    if arguments.config is None and not arguments.set:
        raise InputError("no config was given. `facetflow init obs.ms > my.yaml` writes one; name it first.")
    if arguments.config is None:
        return parse_fields({}, arguments.set, "--set")
    source = f"{arguments.config} with --set" if arguments.set else str(arguments.config)
    return parse_fields(read_config(arguments.config), arguments.set, source)


def _init(arguments: argparse.Namespace) -> None:
    from facetflow.workflow.init.command import starting_config

    print(starting_config(arguments.paths).rstrip("\n"))


def _check(arguments: argparse.Namespace) -> int:
    from facetflow.workflow.running.launch import check_only

    return check_only(_fields(arguments), arguments.cores)


def _run(arguments: argparse.Namespace) -> int:
    from facetflow.workflow.running.runner import run_workflow

    return run_workflow(_fields(arguments), None, arguments.cores, arguments.others)


def _predict(arguments: argparse.Namespace) -> int:
    from facetflow.workflow.planning.findings import Prediction
    from facetflow.workflow.running.runner import run_workflow

    names = ("column", "mode", "region", "outside", "overwrite", "flag_unsolved")
    first, *more = arguments.model
    asked = Prediction(first, more_models=more, **{name: getattr(arguments, name) for name in names})
    return run_workflow(_fields(arguments), asked, arguments.cores, arguments.others)


def _report(arguments: argparse.Namespace) -> None:
    from facetflow.stages.core.runtime.machine import usable_threads
    from facetflow.workflow.report.page import write_report
    from facetflow.workflow.report.summary import write_summary

    outputs = [arguments.output]
    if arguments.output.is_file():
        fields = _fields(argparse.Namespace(config=arguments.output, set=[]))
        outputs = [Path(options.output) for options in fields.options.values()]
    for output in outputs:
        write_summary(output, arguments.finished)
        print(write_report(output, usable_threads(arguments.threads)))


def _inspect(arguments: argparse.Namespace) -> None:
    from facetflow.workflow.inspect.command import inspect_file

    print(inspect_file(arguments.path, arguments.export).rstrip("\n"))


def _links(arguments: argparse.Namespace) -> None:
    from facetflow.workflow.frontends.links import make_links

    print("\n".join(make_links(arguments.folder)))


def _paper(arguments: argparse.Namespace) -> None:
    from facetflow.stages.core.runtime.machine import usable_threads
    from facetflow.workflow.paper.repeat import repeat_simulation

    repeat_simulation(arguments.folder, arguments.reduced, usable_threads(arguments.cores), arguments.docs)
