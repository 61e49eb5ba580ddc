"""References and tuned steps, kept on disk under a digest of the problem."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.race.cases import Array, Case


class Cache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def record(self, name: str, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """``make()``, or what it gave last time."""
        path = self.folder / f"{name}.json"
        if not path.exists():
            draft = path.with_suffix(".part")
            draft.write_text(json.dumps(make(), indent=1))
            draft.replace(path)
        return dict(json.loads(path.read_text()))

    def reference(self, case: Case) -> tuple[Array, dict[str, Any]]:
        """The minimiser, and how long a run it took."""
        name = f"reference-{case.digest()}"
        path = self.folder / f"{name}.npy"

        def make() -> dict[str, Any]:
            from experiments.race.reference import minimiser

            found = minimiser(case)
            np.save(path, found.image.astype(np.float32))  # its rounding is 1e-5 of the accuracy asked for
            return {"iterations": found.iterations, "drift": found.drift}

        facts = self.record(name, make)
        return np.load(path), facts
