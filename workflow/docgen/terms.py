"""The abbreviations that a page must spell out, or link to the glossary, where it first uses them."""

import re

ABBREVIATIONS = ("DD", "DI", "FISTA", "FWHM", "GA", "HMP", "MFS", "MS", "NNLS", "PSF", "SSD", "SVD", "TEC")
_NO_PROSE = r"```.*?```|`[^`\n]*`|<!--.*?-->|^(?:#|    )[^\n]*|\]\([^)\n]*\)"  # code, headings, links' addresses


def unexplained(page: str) -> list[re.Match[str]]:
    """The first use of each, unless it is `[PSF](glossary.md#psf)`, `spelt out (PSF)` or `PSF (spelt out)`."""
    prose = re.sub(_NO_PROSE, lambda match: " " * len(match[0]), page, flags=re.DOTALL | re.MULTILINE)
    uses = (re.search(rf"(?<![\w-])({term})s?\b", prose) for term in ABBREVIATIONS)
    return [use for use in uses if use and not _is_explained(page, use)]


def with_glossary_links(page: str) -> str:
    for use in sorted(unexplained(page), key=lambda use: -use.start()):
        page = f"{page[: use.start()]}[{use[0]}](glossary.md#{use[1].lower()}){page[use.end() :]}"
    return page


def _is_explained(page: str, use: re.Match[str]) -> bool:
    before, after = page[: use.start()], page[use.end() :]
    linked = re.match(r"[^\[\]\n]*\]\([^)]*glossary\.md", after)
    spelt_before = re.search(r"\w\s\(\[?$", before) and re.match(r"\]|[),;]", after)
    spelt_after = re.match(rf"\**(?: \(|, (?:the |or )?)(?i:{use[1][0]})\w+[\s-]\w", after)
    return bool(linked or spelt_before or spelt_after)
