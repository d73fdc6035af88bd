"""Which code a run can reach, and a digest that changes whenever that code does."""

import ast
import hashlib
import platform
import re
import sys
import threading
import time
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import NamedTuple

OUR_PACKAGES = frozenset({"mecbo", "mecbo_api", "mecbo_sim"})
_DOTTED = re.compile(r"([A-Za-z_]\w*(?:\.\w+)+)(?::[\w.]+)?")
_STARTED = time.time()
_PARSING = threading.Lock()  # Python 3.11's parser can fail when two threads use it at once


class Code(NamedTuple):
    digest: str
    files: tuple[Path, ...]

    def edited(self) -> bool:
        """Whether a file was saved while this process ran, so that what it loaded may not be what was digested."""
        return any(not file.exists() or _STARTED < file.stat().st_mtime <= time.time() for file in self.files)


@cache
def reachable_code(roots: frozenset[str]) -> Code:
    """Follows imports from the modules `roots`, those inside functions and those named in strings too.

    Their packages, ours and any that is not installed count by source, less comments and docstrings.
    Installed libraries count by version.
    """
    own = OUR_PACKAGES | {root.partition(".")[0] for root in roots}
    parts = {"python": f"{platform.python_version()} {platform.machine()}"}
    files, seen, queue = [], set[str](), list(roots)
    while queue:
        module = queue.pop()
        package = module.partition(".")[0]
        if module in seen or package in sys.stdlib_module_names:
            continue
        seen.add(module)
        if package not in own and _is_installed(package):
            parts |= _versions(package)
        elif file := _file(module):
            files.append(file)
            parts[module], imported, named = _read(module, file)
            queue += [*imported, *(name for name in named if name.partition(".")[0] in own)]
    return Code(hashlib.sha256(repr(sorted(parts.items())).encode()).hexdigest(), tuple(files))


@cache
def _read(module: str, file: Path) -> tuple[str, list[str], list[str]]:
    """A module's digest, what it imports, and the strings in it that could name a module."""
    if file.suffix != ".py":
        return hashlib.sha256(file.read_bytes()).hexdigest(), [], []
    with _PARSING:
        tree = ast.parse(file.read_bytes())
    imported, named = [], []
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    nodes: list[ast.AST] = [tree]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = [each for each in node.body if not _is_docstring(each)]
        elif isinstance(node, ast.Dict) and node.values and all(map(_is_registered_class, node.values)):
            # A job names the classes that it was given, so a new line in a registry voids no old run.
            node.keys, node.values = [], []
        elif isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            imported += [source, *(f"{source}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Constant) and (found := _DOTTED.fullmatch(str(node.value))):
            named.append(found[1])
        nodes += ast.iter_child_nodes(node)
    return hashlib.sha256(ast.dump(tree).encode()).hexdigest(), imported, named


def _is_registered_class(value: ast.expr) -> bool:
    text = str(value.value) if isinstance(value, ast.Constant) else ""
    return ":" in text and text.partition(".")[0] in OUR_PACKAGES


def _is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


@cache
def _file(module: str) -> Path | None:
    """Where a module is, found without importing it or its parents."""
    package, *names = module.split(".")
    try:
        spec = find_spec(package)
    except ValueError:  # a script's __main__ has no spec
        return Path(file) if (file := getattr(sys.modules[package], "__file__", None)) and not names else None
    for name in names:
        folders = list(spec.submodule_search_locations or ()) if spec else []
        spec = PathFinder.find_spec(name, folders)
    return Path(spec.origin) if spec and spec.origin and spec.has_location else None


def _is_installed(package: str) -> bool:
    """In the environment's own folder, and so not being edited."""
    file = _file(package)
    return file is not None and not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


@cache
def _versions(package: str) -> dict[str, str]:
    """The version of the distribution that holds a package, and of all that it requires."""
    found: dict[str, str] = {}
    queue = [package] if _distribution(package) else list(metadata.packages_distributions().get(package, ()))
    while queue:
        known = _distribution(queue.pop())
        if known and known[0] not in found:
            found[known[0]] = known[1]
            queue += known[2]
    return found


@cache
def _distribution(name: str) -> tuple[str, str, list[str]] | None:
    try:
        details = metadata.metadata(name)
    except metadata.PackageNotFoundError:
        return None
    return f"distribution {details['Name']}", details["Version"], list(_required(details.get_all("Requires-Dist", [])))


def _required(requirements: list[str]) -> Iterator[str]:
    for requirement in requirements:
        if "extra" not in requirement.partition(";")[2]:
            yield re.split(r"[^\w.-]", requirement, maxsplit=1)[0]
