"""This package has two names, ``recon.operators`` and ``operators``, and one set of classes.

Importing this module comes first: it lends the modules that were loaded under the other name to this one.
"""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

_SHORT, _LONG = "operators", "recon.operators"


def _borrow(package: str) -> None:
    other = _LONG if package == _SHORT else _SHORT
    file = getattr(sys.modules.get(other), "__file__", None)
    if file is None or Path(file).resolve().parent != Path(__file__).resolve().parent:
        return
    for name, module in list(sys.modules.items()):
        parent, _, own = name.rpartition(".")
        if parent == other and f"{package}.{own}" not in sys.modules:
            sys.modules[f"{package}.{own}"] = module
            setattr(sys.modules[package], own, module)


def give_way(package: str) -> None:
    """Leave the short name to any other module that has it, even one that Python would find only after this."""
    if package != _SHORT:
        return
    spec = PathFinder.find_spec(_SHORT, [entry for entry in sys.path if not _holds_a_copy(Path(entry))])
    if spec is None or not (spec.origin or any(map(_holds_code, spec.submodule_search_locations or ()))):
        return
    for name in [name for name in sys.modules if name.startswith(f"{_SHORT}.")]:
        del sys.modules[name]
    sys.modules[_SHORT] = module = module_from_spec(spec)
    if spec.origin is None:  # a folder with no __init__.py, whose path Python would look up again and find ours
        module.__path__ = list(module.__path__)
    elif spec.loader is not None:
        spec.loader.exec_module(module)


def _holds_code(folder: str) -> bool:
    return any(Path(folder).glob("*.py"))


def _holds_a_copy(folder: Path) -> bool:
    return (folder / _SHORT / "wavelet_undecimated.py").is_file()


_borrow(__name__.rpartition(".")[0])
