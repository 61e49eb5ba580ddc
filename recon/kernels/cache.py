"""Make numba's cache notice the helpers of a kernel.

Numba compiles a helper into each kernel that calls it, but checks only the kernel's own file before it loads one.
"""

import hashlib
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_IMPORT = re.compile(rb"^[ \t]*(?:from|import) [^(\n]*(?:\([^)]*\))?", re.MULTILINE)


@cache
def _digest(path: Path) -> str:
    """Of a file and of those in its folder that it imports, directly or not. Parsing them would slow each start."""
    siblings = {sibling.stem.encode(): sibling for sibling in path.parent.glob("*.py")}
    digest, files = hashlib.sha256(), [path]
    for file in files:  # it grows
        source = file.read_bytes()
        digest.update(source)
        for word in re.findall(rb"\w+", b" ".join(_IMPORT.findall(source))):
            if word in siblings and siblings[word] not in files:
                files.append(siblings[word])
    return digest.hexdigest()


def watch_helpers(kernel: Any) -> Any:
    """Have ``kernel`` compiled again once a helper changes, or bounds checks are switched on or off."""
    # Numba has no public way. If these names go, or there is no source to edit, its own rule is left in force.
    with suppress(AttributeError, OSError):
        index, helpers = kernel._cache._cache_file, _digest(Path(kernel.py_func.__code__.co_filename))
        index._source_stamp = index._source_stamp, helpers, bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
    return kernel
