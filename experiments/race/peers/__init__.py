"""One module for each peer, with ``algorithms(case)``: those of its solvers that can minimise this objective.

A peer's own operators and functions are used wherever it has them. What it lacks is written here with care, so that
it is not held back by our code, and with the same change of variables that recon uses for borders.
"""

import importlib
from dataclasses import dataclass
from importlib import metadata

from experiments.race.cases import Case
from experiments.race.entry import Algorithm


@dataclass(frozen=True)
class Peer:
    title: str
    distribution: str
    module: str
    cuda: bool  # otherwise it stays on the CPU, whatever the device

    def version(self) -> str | None:
        """None if it is not installed."""
        try:
            return metadata.version(self.distribution)
        except metadata.PackageNotFoundError:
            return None

    def algorithms(self, case: Case) -> list[Algorithm]:
        return list(importlib.import_module(f"{__name__}.{self.module}").algorithms(case))


PEERS = {
    "skimage": Peer("scikit-image", "scikit-image", "with_skimage", cuda=False),
    "pyproximal": Peer("PyProximal", "pyproximal", "with_pyproximal", cuda=False),
    "deepinv": Peer("deepinv", "deepinv", "with_deepinv", cuda=True),
    "scico": Peer("SCICO", "scico", "with_scico", cuda=True),
}
