"""Imports point one way: workflow -> a stage -> core -> ext."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def imported_modules(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package.split(".")[: len(package.split(".")) + 1 - node.level] if node.level else []
            yield from (".".join([*base, *filter(None, [node.module]), alias.name]) for alias in node.names)
        elif isinstance(node, ast.Constant) and re.fullmatch(r"facetflow(\.\w+){2,}\.?", str(node.value)):
            yield node.value  # for import_module


def allowed_in(package):
    parts = package.split(".")
    if parts[1] == "ext":
        return ["facetflow.ext"]
    if parts[1] == "stages":
        return ["facetflow.ext", "facetflow.stages.core", *[".".join(parts[:3])] * (len(parts) > 2)]
    return ["facetflow.ext", "facetflow.stages", "facetflow.workflow"]


def wrong_imports(source, package):
    return [
        module
        for module in imported_modules(source, package)
        if module.split(".")[0] in ("facetflow", "stages", "workflow", "ext")
        and not any(f"{module}.".startswith(f"{allowed}.") for allowed in allowed_in(package))
    ]


@pytest.mark.parametrize("folder", ["ext", "stages", "workflow"])
def test_imports_point_one_way(folder):
    paths = [path for path in (ROOT / folder).rglob("*.py") if path.parent.name != "api"]
    wrong = {
        str(path): found
        for path in paths
        if (found := wrong_imports(path.read_text(), ".".join(["facetflow", *path.relative_to(ROOT).parent.parts])))
    }
    assert paths
    assert not wrong


@pytest.mark.parametrize(
    ("package", "source"),
    [
        ("facetflow.stages.weigh", "from facetflow.stages.ingest.cli import main"),
        ("facetflow.stages.weigh", "from ..ingest import cli"),
        ("facetflow.stages.weigh", "def f():\n    from facetflow.stages import ingest"),
        ("facetflow.stages.core", "import facetflow.stages.weigh"),
        ("facetflow.stages.restore", "import_module('facetflow.workflow.cli')"),
        ("facetflow.ext", "from facetflow.stages.core import log"),
    ],
)
def test_a_wrong_import_is_seen(package, source):
    assert wrong_imports(source, package)
