"""Digests of the code that a config names by ``_target_``, and of its arguments' files, so that a change is noticed."""

import ast
import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import asdict
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import recon
from recon.app.run.config.methods import methods_of
from recon.app.run.config.schema import Config

# A run records the versions of these.
_VERSIONED = ("recon", "torch", "torchvision", "numpy", "scipy", "skimage", "numba", "pywt", "hydra")


def code_digests(config: Config) -> dict[str, str]:
    """By top-level name: each module or package of a target, and those that it imports but for installed ones."""
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    targets = {target.partition(".")[0] for target in _targets(asdict(config))}
    waiting, seen, digests = sorted(targets), {*_VERSIONED, *sys.stdlib_module_names}, {}
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        files = _files(name)
        is_own = not any(file.is_relative_to(folder) for file in files[:1] for folder in installed)
        if files and (is_own or name in targets):
            sources = [file.read_bytes() for file in files]
            digests[name] = hashlib.sha256(b"\0".join(sources)).hexdigest()[:12]
            waiting += [found for source in sources if is_own for found in _imports(source)]
    return dict(sorted(digests.items()))


def file_digests(config: Config) -> dict[str, str]:
    """Of each file that an argument of a target names, such as a network's weights, and of ``prior.weights``."""
    digests, weights = {}, [method.config.prior.weights for method in methods_of(config)]
    for name in sorted({*_arguments(asdict(config), False), *filter(None, weights)}):
        if os.path.isfile(path := os.path.expanduser(name)):
            with open(path, "rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()[:12]
    return digests


def _arguments(value: Any, inside: bool) -> Iterator[str]:
    if isinstance(value, str) and inside:
        yield value
    elif isinstance(value, dict):
        for key in value.keys() - {"_target_"}:
            yield from _arguments(value[key], inside or "_target_" in value)
    for item in value if isinstance(value, list) else ():
        yield from _arguments(item, inside)


def _targets(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        if isinstance(value.get("_target_"), str):
            yield value["_target_"]
        if str(value.get("_target_")).startswith("hydra.utils.get_"):  # these name a function or class, not call it
            yield str(value.get("path"))
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _targets(item)


def _files(name: str) -> list[Path]:
    try:
        spec = PathFinder.find_spec(name) or find_spec(name)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
    if folders == [Path(recon.__file__).parents[1] / "operators"]:
        return []
    files = sorted(file for folder in folders for file in folder.rglob("*.py")) or [Path(spec.origin or "")]
    return [file for file in files if file.is_file()]


def _imports(source: bytes) -> Iterator[str]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # a compiled module, or a file that is never imported
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
