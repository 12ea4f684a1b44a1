"""From what the user wrote, in a file and on the command line, to the options of a run."""

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import canonical_key, parse_options
from facetflow.stages.core.parsing.identify import FileKind, identify, mistaken
from facetflow.stages.core.parsing.text import numbered_lines, read_text, shown, unquoted
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.settings.config_yaml import DEEPEST_NESTING, parse_yaml

LARGEST_CONFIG = 1 << 20  # bytes
MOST_SETS = 10_000
_LIST_SUFFIXES = (".txt", ".list", ".lst", ".csv")


def load_config(path: Path | None, overrides: Sequence[str] = ()) -> Options:
    """The options of a YAML file, if any, changed by overrides such as `image.size=4096`."""
    if path is None:
        return parse_config({}, overrides, "--set")
    return parse_config(read_config(path), overrides, f"{path} with --set" if overrides else str(path))


def read_config(path: Path) -> dict[str, Any]:
    """The file's mapping, not yet checked against the options. Its values are text, lists, mappings or None."""
    text = read_text(path, "config", LARGEST_CONFIG)
    try:
        values = parse_yaml(text, str(path))
        if values is not None and not isinstance(values, dict):
            raise InputError(
                f"{path} holds {shown(values)}, but a config has lines such as `ms: obs.ms`. "
                "`facetflow init` prints one."
            )
    except InputError as error:
        raise InputError(mistaken(path, "a config", FileKind.CONFIG) or str(error)) from None
    return values or {}


def parse_config(values: Mapping[str, Any], overrides: Sequence[str] = (), source: str = "config") -> Options:
    """The options of a mapping, which is left unchanged. The InputError lists every problem, one to a line."""
    try:
        tree = _copied(values)
        for key in [key for key in tree if "." in str(key)]:
            _assign(tree, str(key), tree.pop(key), replace=False)
        for override in overrides:
            _assign(tree, *_split_override(override), replace=True)
        return parse_options(Options, tree)
    except InputError as error:
        raise InputError("\n".join(f"{source}: {line}" for line in str(error).split("\n"))) from None


def _copied(value: Any, depth: int = 1) -> Any:
    """A copy that shares nothing, even where aliases did, with `~/` expanded as a shell would."""
    if depth > DEEPEST_NESTING:
        raise InputError(f"values nest more than {DEEPEST_NESTING} deep. Check the brackets.")
    if isinstance(value, Mapping):
        return {key: _copied(member, depth + 1) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(member, depth + 1) for member in value]
    if isinstance(value, str | os.PathLike):
        return _home_expanded(os.fspath(value))
    return value


def _home_expanded(text: str) -> str:
    return str(Path.home()) + text[1:] if text.startswith("~/") else text


def _split_override(override: str) -> tuple[str, Any]:
    """Only a value in brackets, braces or quotes is YAML; any other is taken as typed. An empty one is the default."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not all(key.split(".")):
        raise InputError(f"{shown(override)} is not of the form key=value, as in --set image.size=4096.")
    if text[:1] + text[-1:] in ("[]", "{}", '""', "''"):
        return key, _copied(parse_yaml(text, key))
    return key, None if text in ("", "null") else _copied(text)


def _assign(tree: dict[str, Any], key: str, value: Any, *, replace: bool) -> None:
    """Set a dotted key. A number picks an entry of a list, or adds the next; a list of one needs no number."""
    parts = [canonical_key(part) for part in key.split(".")]
    if len(parts) > DEEPEST_NESTING:
        raise InputError(f"{shown(key)} has too many parts to be a key.")
    if parts[0] == "solutions" and len(parts) > 1:
        place = _slot(tree, "solutions", key)
        entries = tree[place] if isinstance(tree[place], list) else [] if tree[place] is None else [tree[place]]
        tree[place] = [{"file": entry} if isinstance(entry, str) else entry for entry in entries]
        if not parts[1].isdecimal() and len(entries) <= 1:
            parts.insert(1, "0")
    node: Any = tree
    for part in parts[:-1]:
        place = _slot(node, part, key)
        if node[place] is None:
            node[place] = {}
        node = node[place]
    place = _slot(node, parts[-1], key)
    if node[place] is not None and not replace:
        raise InputError(f"{key}: given twice. Keep one.")
    node[place] = value


def _slot(node: Any, part: str, key: str) -> Any:
    """The index or key under which `node` holds `part`; it is made if absent."""
    if isinstance(node, dict):
        place = next((given for given in node if canonical_key(given) == part), part)
        node.setdefault(place, None)
        return place
    if not isinstance(node, list):
        raise InputError(f"{key}: {shown(node)} is a single value, with no part {shown(part)}. Set the whole of it.")
    if not re.fullmatch("[0-9]{1,6}", part) or int(part) > len(node):
        raise InputError(f"{key}: {shown(part)} must be the place in a list of {len(node)}, counted from 0.")
    if int(part) == len(node):
        node.append(None)
    return int(part)


def resolve_ms(entries: Sequence[str]) -> list[Path]:
    """The Measurement Sets that paths, globs and list files name, in order and each once."""
    found: dict[Path, Path] = {}
    problems = []
    for where, entry, folder in _named_sets(entries):
        matches = _folders(entry) or (_folders(entry, folder) if folder else [])
        if not matches:
            problems.append(f"{where}: {_absence(entry)}")
        for path in matches:
            if (real := path.resolve()) in found:
                log.warn(f"{found[real]} is named more than once under ms, and is used once.")
            found.setdefault(real, path)
        if len(found) + len(problems) > MOST_SETS:
            raise InputError(f"{where}: there are over {MOST_SETS} Measurement Sets. Concatenate some of them.")
    if problems:
        more = [f"... and {len(problems) - 20} more."] if len(problems) > 20 else []
        raise InputError("\n".join(problems[:20] + more))
    if not found:
        raise InputError(f"ms: {shown(list(entries))} names no Measurement Set. Give at least one.")
    return list(found.values())


def is_ms_list(entry: str) -> bool:
    return Path(entry).suffix.lower() in _LIST_SUFFIXES and _is_file(entry)


def _named_sets(entries: Sequence[str]) -> Iterator[tuple[str, str, Path | None]]:
    """Where each name stands, the name, and the folder of its list, which is searched after the working one."""
    for entry in entries:
        path = Path(entry)
        if not is_ms_list(entry):
            yield "ms", entry, None
            continue
        if message := mistaken(path, "a list of Measurement Sets"):
            raise InputError(message)
        for number, line in numbered_lines(read_text(path, "list of Measurement Sets"), path):
            if not line.startswith("#"):
                for name in _names_in_line(line, path.parent):
                    yield f"{path}, line {number}", name, path.parent


def _names_in_line(line: str, folder: Path) -> list[str]:
    """A line is one name if there is such a set; only otherwise is it cut at a comment and at separators."""
    bare = re.split(r"\s#", line, maxsplit=1)[0]
    separated = re.split("[,;\t]", bare)
    for words in [line], [bare], separated, bare.split():
        names = [_home_expanded(name) for word in words if (name := unquoted(word))]
        if all(_folders(name) or _folders(name, folder) for name in names):
            return names
    return [name for word in separated if (name := unquoted(word))]


def _folders(entry: str, base: Path = Path()) -> list[Path]:
    """A path that exists is never a glob."""
    if os.path.lexists(base / entry):
        names = [entry]
    else:
        try:
            names = sorted(glob.glob(entry, root_dir=base))  # noqa: PTH207 (Path.glob takes no absolute pattern)
        except (OSError, RecursionError, ValueError):
            return []
    return [base / name for name in names if may_be_a_set(base / name)]


def may_be_a_set(path: Path) -> bool:
    return os.path.isdir(path) or identify(path) is FileKind.UVFITS  # noqa: PTH112 (as in _is_file)


def _is_file(entry: str) -> bool:
    return os.path.isfile(entry)  # noqa: PTH113 (Path.is_file raises on an overlong name)


def _absence(entry: str) -> str:
    if _is_file(entry):
        unknown = f"{entry} is a file, but a Measurement Set is a folder. Name a list of sets *.txt."
        return mistaken(Path(entry), "a Measurement Set") or unknown
    if re.search(r"[*?\[]", entry):
        return f"no Measurement Set matches {entry[:500]}. Check the pattern; it is relative to {Path.cwd()}."
    return f"the Measurement Set {entry[:500]} does not exist. Check the path; it is relative to {Path.cwd()}."
