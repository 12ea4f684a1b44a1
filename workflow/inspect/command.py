"""`facetflow inspect`: what a product, a Measurement Set or a solution file holds."""

from pathlib import Path

from facetflow.stages.core.formats.solutions.summary import is_solution_file, summarize_solutions
from facetflow.stages.core.parsing.identify import FileKind, identify, mistaken
from facetflow.stages.core.products.kinds import is_product, read_product
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.inspect.export import export_images
from facetflow.workflow.inspect.product import summarize_product, summarize_verdict


def inspect_file(path: Path, export: Path | None = None) -> str:
    """The text to print. With `export`, a product's images are also written to that folder as FITS files."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if is_product(path):
        lines = summarize_product(path, product := read_product(path))
        if export:
            if not (written := export_images(product, export, path.stem)):
                raise InputError(f"{path} is a product of kind '{product.KIND}', which has no image to export.")
            lines.append(f"Wrote {written[0]}" + (f" and {len(written) - 1} more" if written[1:] else ""))
    elif export:
        raise InputError(f"{path} is not a stage's product, so it has no image to export. Leave out --export.")
    elif path.is_dir() or identify(path) is FileKind.UVFITS:
        from facetflow.workflow.inspect.measurement_set import summarize_ms

        lines = summarize_ms(path)
    elif path.suffix == ".json":
        lines = summarize_verdict(path)
    elif is_solution_file(path):
        lines = summarize_solutions(path)
    else:
        wanted = "a stage's product, a Measurement Set, a UVFITS file, an H5parm or a killMS file"
        maybe_damaged = FileKind.PRODUCT, FileKind.H5PARM, FileKind.HDF5, FileKind.KILLMS
        raise InputError(mistaken(path, wanted, *maybe_damaged) or f"{path} is not {wanted}, or it is damaged.")
    return "\n".join(_harmless(line) for line in lines)


def _harmless(line: str) -> str:
    """Names in a file may hold control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
