"""Hooks for MkDocs, which put the files at the top of the checkout beside the manual's pages."""

import re
from pathlib import Path
from typing import Any

_TOP_FILES = {"README.md": "index.md"} | {
    name: name for name in ("CHANGELOG.md", "CONTRIBUTING.md", "LICENSE", "CITATION.cff")
}


def on_files(files: Any, config: Any) -> Any:
    from mkdocs.structure.files import File

    for name, in_site in _TOP_FILES.items():
        text = Path(config.docs_dir).parent.joinpath(name).read_text(encoding="utf-8")
        files.append(File.generated(config, in_site, content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    names = "|".join(map(re.escape, _TOP_FILES))
    return re.sub(rf"\]\((?:\.\./)?({names})", lambda link: f"]({_TOP_FILES[link[1]]}", markdown)
