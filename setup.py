"""Builds the Cython extensions; everything else is declared in pyproject.toml."""

import os
import platform
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

FLAGS = ["-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-Wno-psabi"]
GRIDDER_FLAGS = ["-fno-wrapv"]  # Python builds with -fwrapv, which slows loops that count in an int
DIRECTIVES = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True,
              "initializedcheck": False}  # fmt: skip
HEADERS = [str(path) for path in sorted(Path("ext").rglob("*.h"))]

# Clusters mix CPUs, so the gridder and the minor cycle are built for several instruction sets and chosen at import.
VARIANTS: dict[str, list[str]] = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    VARIANTS["avx2"] = ["-mavx2", "-mfma", "-mtune=haswell"]


def extension(name: str, source: str, flags: list[str]) -> Extension:
    module = Extension(f"facetflow.ext.{name}", [source], include_dirs=["ext"], depends=HEADERS,
                       extra_compile_args=FLAGS + flags)  # fmt: skip
    return cythonize(module, build_dir=f"build/cython/{name}", compiler_directives=DIRECTIVES, quiet=True)[0]


subpackages = [f"facetflow.{top}.{name}" for top in ("workflow", "stages") for name in find_packages(top, ["api"])]
setup(
    packages=["facetflow", "facetflow.workflow", "facetflow.stages", "facetflow.ext", *subpackages],
    ext_modules=[
        *(
            extension(f"gridder_{name}", "ext/gridder/module.pyx", GRIDDER_FLAGS + flags)
            for name, flags in VARIANTS.items()
        ),
        *(extension(f"islands_{name}", "ext/islands/module.pyx", flags) for name, flags in VARIANTS.items()),
        *(extension(source.stem, str(source), []) for source in sorted(Path("ext").glob("*.pyx"))),
    ],
    options={"build_ext": {"parallel": min(4, os.cpu_count() or 1)}},
)
