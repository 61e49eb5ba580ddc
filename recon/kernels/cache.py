"""Keep compiled kernels on disk, a file for each.

Numba's own cache would not do. It checks only a kernel's own file, although the helpers are compiled into it. It
cannot read a folder that it cannot write, as in an image, and it raises an error if it can write nowhere.
"""

import hashlib
import os
import pickle
import platform
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import caching, compiler, config, serialize
from numba.core.runtime import rtsys

_IMPORT = re.compile(rb"^[ \t]*(?:from|import) [^(\n]*(?:\([^)]*\))?", re.MULTILINE)
_BESIDE_SOURCE = Path(__file__).with_name("__pycache__")


def folders() -> list[Path]:
    """Where kernels are looked for. New ones go to the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "recon")]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return [_BESIDE_SOURCE, *([Path(home, "recon")] if os.path.isabs(home) else [])]


def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK | os.X_OK):
                return folder
    return None


def _short(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


@cache
def _digest(path: Path) -> str:
    """Of a file and of those in its folder that it imports, directly or not. Parsing them would slow each start."""
    siblings = {sibling.stem.encode(): sibling for sibling in path.parent.glob("*.py")}
    digest, files = hashlib.sha256(), [path]
    for file in files:  # it grows
        try:
            source = file.read_bytes()
        except OSError:  # a frozen program, whose source cannot be edited
            return _short(getattr(sys.modules["recon"], "__version__", None))
        digest.update(source)
        for word in re.findall(rb"\w+", b" ".join(_IMPORT.findall(source))):
            if word in siblings and siblings[word] not in files:
                files.append(siblings[word])
    return digest.hexdigest()[:12]


@cache
def _machine() -> str:
    """The nodes of a cluster may share a folder, and differ in any of these."""
    features = None
    with suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    overrides = [getattr(config, name, None) for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT")]
    versions = numba.__version__, sys.version_info[:2], sys.platform, platform.machine()
    return _short([versions, binding.get_host_cpu_name(), features, overrides])


class KernelCache(caching.NullCache):
    """What a numba dispatcher asks of its cache. A kernel's precision is that of its first floating-point array."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source = Path(function.__code__.co_filename)
        self._name = f"{self._source.stem}.{function.__name__}"

    def stem(self, precision: str) -> str:
        checks = "c" if getattr(config, "BOUNDSCHECK", None) else ""
        return f"{self._name}-{_digest(self._source)}-{_machine()}{checks}-{precision}"

    def holds(self, precision: str) -> bool:
        with suppress(OSError):
            return any(any(folder.glob(f"{self.stem(precision)}-*.kernel")) for folder in folders())
        return False

    def _file(self, signature: Any) -> str:
        return f"{self.stem(precision_of(signature))}-{_short(tuple(map(str, signature)))}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in folders():
            with suppress(Exception):  # missing or damaged: it is compiled again
                stored = (folder / self._file(signature)).read_bytes()
                if hashlib.sha256(stored[32:]).digest() == stored[:32]:  # LLVM would abort on damaged code
                    rtsys.initialize(context)  # numba's cache would also import all that compiling needs
                    return compiler.CompileResult._rebuild(context, *pickle.loads(stored[32:]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        folder = writable_folder()
        if folder is None or result.library.has_dynamic_globals:
            return
        stored, draft = serialize.dumps(result._reduce()), folder / f".{secrets.token_hex(8)}.partial"
        with suppress(OSError):  # such as a full disk
            try:
                draft.write_bytes(hashlib.sha256(stored).digest() + stored)
                draft.replace(folder / self._file(signature))
            finally:
                draft.unlink(missing_ok=True)
            if folder == _BESIDE_SOURCE:  # another folder may serve other versions too
                for path in folder.glob(f"{self._name}-*"):
                    if path.name.split("-")[1] != _digest(self._source):
                        path.unlink()


def precision_of(signature: Any) -> str:
    found = re.search(r"float\d+", str(signature))
    return found[0] if found else "any"
