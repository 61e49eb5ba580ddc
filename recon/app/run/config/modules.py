"""The Python modules in a user's config folders."""

import contextlib
import importlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path


@contextlib.contextmanager
def importable(folders: Sequence[str]) -> Iterator[None]:
    """Lets ``_target_`` name them. They are forgotten afterwards, so that a later run in a notebook sees an edit."""
    added = [folder for folder in folders if folder not in sys.path]
    # recon's operators answer to this name only while no other module has it.
    taken = any(Path(folder, "operators.py").is_file() or any(Path(folder).glob("operators/*.py")) for folder in added)
    hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if taken and name.split(".")[0] == "operators"}
    before = set(sys.modules)
    sys.path += added
    importlib.invalidate_caches()
    try:
        yield
    finally:
        own = {name for name in set(sys.modules) - before if "." not in name and _lies_in(name, added)}
        for name in [name for name in sys.modules if name.split(".")[0] in own]:
            del sys.modules[name]
        sys.modules.update(hidden)
        for folder in added:
            sys.path.remove(folder)


def _lies_in(name: str, folders: Sequence[str]) -> bool:
    spec = getattr(sys.modules[name], "__spec__", None)
    places = [] if spec is None else list(spec.submodule_search_locations or [spec.origin or ""])
    return any(str(Path(place).parent) in folders for place in places)
