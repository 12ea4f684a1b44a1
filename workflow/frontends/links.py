"""`facetflow links`: the front ends under the names of the programs that they stand in for."""

import os
import shutil
from pathlib import Path

from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.executables import put_executables_on_path

FRONT_ENDS = {"wsclean": "facetflow-wsclean", "DDF.py": "facetflow-ddf"}


def make_links(folder: Path) -> list[str]:
    """Returns the lines to print. Only our own links are replaced, and no link is made unless all can be."""
    put_executables_on_path()
    targets = {}
    for name, program in FRONT_ENDS.items():
        link = folder / name
        if not (found := shutil.which(program)):
            raise InputError(f"{program} is not installed beside facetflow. Install facetflow again.")
        if os.path.lexists(link) and not (link.is_symlink() and link.readlink().name == program):
            raise InputError(f"{link} exists, and is no link to {program}. Choose a folder of its own for the links.")
        targets[link] = Path(found).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    for link, target in targets.items():
        link.unlink(missing_ok=True)
        link.symlink_to(target)
    lines = [f"{link} -> {target}" for link, target in targets.items()]
    return [*lines, f"Put {folder.absolute()} at the front of the pipeline's PATH."]
