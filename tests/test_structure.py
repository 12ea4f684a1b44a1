"""Imports point one way: workflow -> a stage's public face -> core, layer by layer -> ext. None go in a circle."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
CORE = "facetflow.stages.core"
LAYERS = [
    "version",
    "runtime",
    "maths",
    "parsing",
    "options",
    "products",
    "stage",
    "formats",
    "sky",
    "beams",
    "gridding",
]
STAGES = [path.parent.name for path in ROOT.glob("stages/*/cli.py")]


def imported_modules(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package.split(".")[: len(package.split(".")) + 1 - node.level] if node.level else []
            yield from (".".join([*base, *filter(None, [node.module]), alias.name]) for alias in node.names)
        elif isinstance(node, ast.Constant) and re.fullmatch(r"facetflow(\.\w+){2,}\.?", str(node.value)):
            yield node.value  # for import_module


def allowed_in(module):
    parts = module.split(".")
    if module.startswith(f"{CORE}.") and parts[3] != "__init__":
        return ["facetflow.ext", *(f"{CORE}.{layer}" for layer in LAYERS[: LAYERS.index(parts[3]) + 1])]
    if parts[1] == "ext":
        return ["facetflow.ext"]
    if parts[1] == "stages":
        return ["facetflow.ext", CORE, ".".join(parts[:3])]
    faces = [f"facetflow.stages.{stage}.{face}" for stage in STAGES for face in ("cli", "needs", "public")]
    return ["facetflow.ext", CORE, *faces, "facetflow.workflow"]


def wrong_imports(source, importer):
    return [
        module
        for module in imported_modules(source, importer.rpartition(".")[0])
        if module.split(".")[0] in ("facetflow", "stages", "workflow", "ext")
        and module != "facetflow.stages."  # the start of a name that is filled in with a stage's cli
        and not any(f"{module}.".startswith(f"{allowed}.") for allowed in allowed_in(importer))
    ]


def cycle_among(sources):
    """Modules that import each other in a circle, even from inside functions; none if there is no such circle."""

    def home_of(imported):
        names = [name + end for name in (imported, imported.rpartition(".")[0]) for end in ("", ".__init__")]
        return next((name for name in names if name in sources), None)

    graph = {}
    for name, source in sources.items():
        graph[name] = set(map(home_of, imported_modules(source, name.rpartition(".")[0]))) - {None, name}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


@pytest.fixture(scope="module")
def sources():
    """By the name under which each is installed. Of the rules, only the imports are Python."""
    paths = [path for folder in ("ext", "stages", "workflow") for path in (ROOT / folder).rglob("*.py")]
    found = {
        ".".join(["facetflow", *path.relative_to(ROOT).with_suffix("").parts]): path.read_text()
        for path in paths
        if path.parent.name != "api"
    }
    rules = "".join(path.read_text() for path in [ROOT / "workflow/Snakefile", *ROOT.glob("workflow/rules/*.smk")])
    return found | {"facetflow.workflow.rules": "".join(re.findall(r"^(?:from|import) .*\n", rules, re.MULTILINE))}


def test_imports_point_one_way(sources):
    assert len(sources) > 100
    assert not {name: found for name, source in sources.items() if (found := wrong_imports(source, name))}


def test_no_imports_go_in_a_circle(sources):
    assert not cycle_among(sources)
    assert cycle_among({"p.a": "from p.b import x", "p.b.__init__": "def f():\n    from p import a"})


@pytest.mark.parametrize(("folder", "most"), [("workflow", 8), ("stages/core", 8), ("stages/deconvolve", 10)])
def test_few_files_lie_loose(folder, most):
    assert 0 < len(list((ROOT / folder).glob("*.py"))) <= most


def test_the_api_is_not_at_the_top():
    assert not list(ROOT.glob("api/*.py"))


@pytest.mark.parametrize(
    ("importer", "source"),
    [
        ("stages.weigh.cli", "from facetflow.stages.ingest.cli import main"),
        ("stages.weigh.cli", "from ..ingest import cli"),
        ("stages.weigh.cli", "def f():\n    from facetflow.stages import ingest"),
        ("stages.core.stage", "import facetflow.stages.weigh"),
        ("stages.core.maths.geometry", "from facetflow.stages.core.options import Options"),
        ("stages.core.sky.read", "from ..gridding import engine"),
        ("stages.restore.cli", "import_module('facetflow.workflow.cli')"),
        ("workflow.cli", "from facetflow.stages.restore.files import MODEL"),
        ("ext.variants", "from facetflow.stages.core import log"),
    ],
)
def test_a_wrong_import_is_seen(importer, source):
    assert wrong_imports(source, f"facetflow.{importer}")
