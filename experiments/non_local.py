"""The tables for the non-local prior: ``python -m experiments.non_local DATA [TABLE ...] [--peer]``.

DATA is that of ``experiments.quality``, with pairs NAME and NAME-truth in ``real/photographs`` and
``real/micrographs``. ``--peer`` adds the ``bm3d`` package, which is for non-commercial use and which you install.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage import data, io, util

import recon
from experiments.quality import Case, centre, degrade, header, row, set12, shakes
from recon.engine import Periodic
from recon.functions import SquaredL2
from recon.functions.frame import AdaptiveFrame
from recon.functions.non_local import Noisiness, NonLocalFilter
from recon.operators import Blur

PRIORS = ("frame", "nonlocal")


def _peer(case: Case, sigma: float) -> float:
    import bm3d

    return case.psnr((bm3d.bm3d_rgb if case.y.ndim == 3 else bm3d.bm3d)(case.y, sigma))


def _compared(name: str, cases: list[Case], peer: Callable[[Case], float] | None = None) -> str:
    cells = []
    for method in [partial(Case.score, prior=prior) for prior in PRIORS] + [peer] * (peer is not None):
        start = time.process_time()
        assert method is not None
        cells.append(f"{np.mean([method(case) for case in cases]):.2f} dB, {time.process_time() - start:.1f} s")
    return row(name, *cells)


def denoising(root: Path, peer: bool) -> Iterator[str]:
    pictures = data.coffee(), data.immunohistochemistry()
    sets = {"Set12": set12(root), "Colour": [centre(picture, 384) / 255 for picture in pictures]}
    yield header("PSNR and CPU time", *PRIORS, *["bm3d"] * peer)
    for name, level in (("Set12", 25), ("Set12", 10), ("Set12", 50), ("Colour", 25)):
        cases = degrade(sets[name], sigma=level / 255)
        yield _compared(f"{name}, σ = {level}/255", cases, partial(_peer, sigma=level / 255) if peer else None)


def deblurring(root: Path, peer: bool) -> Iterator[str]:
    yield header("PSNR and CPU time", *PRIORS)
    yield _compared("Set12, camera shake", degrade(set12(root), shakes(root), 0.01))


def captures(root: Path, peer: bool) -> Iterator[str]:
    yield header("PSNR and CPU time", *PRIORS)
    for name in ("photographs", "micrographs"):
        pairs = [
            (path, path.with_name(path.name.replace("-truth", ""))) for path in root.glob(f"real/{name}/*-truth.*")
        ]
        images = [[util.img_as_float(io.imread(path)) for path in pair] for pair in pairs]
        yield _compared(name, [Case(truth, y, None) for truth, y in images])


class _Counted(NonLocalFilter):
    calls = 0

    def resolvent(self, x: Any, step: Any) -> Any:
        self.calls += 1
        return super().resolvent(x, step)


def schedules(root: Path, peer: bool) -> Iterator[str]:
    """The final problem of a deblurring, from the frame prior's result, to within an RMS of 1e-3 of its minimiser."""
    psf = recon.psf.gaussian(1.6)
    [case] = degrade([centre(data.camera(), 60) / 255], [psf], 0.01)
    y, pilot = (torch.from_numpy(image).float()[None, None] for image in (case.y, case.restore()))
    penalty = _Counted(pilot, Noisiness(torch.full((1, 1), 0.025**2)), AdaptiveFrame(pilot / 0.005), 1 << 29)
    u = recon.Variable(pilot)
    costly = recon.Term(penalty, u)
    problem = recon.Problem([recon.Term(SquaredL2(9.0), Blur(psf) @ u - y), costly])
    exact = recon.solve(problem, tol=0, max_iter=200)[u]
    runs: dict[str, dict[str, Any]] = {"All blocks": {}}
    for geometry in ("graph", "scalar"):
        runs |= {f"{geometry}, period {n}": {"geometry": geometry, "schedule": Periodic({costly: n})} for n in (2, 4)}
    runs["graph, max_lag=2"] = {"geometry": "graph", "executor": "threads", "workers": 2, "max_lag": 2}
    yield header("Run", "Iterations", "Applications of the filter")
    for name, options in runs.items():
        for count in sorted({round(1.4**power) for power in range(15)}):
            penalty.calls = 0
            if (recon.solve(problem, tol=0, max_iter=count, **options)[u] - exact).square().mean() < 1e-6:
                yield row(name, count, penalty.calls)
                break
        else:
            yield row(name, f"over {count}", f"over {penalty.calls}")


TABLES = {table.__name__: table for table in (denoising, deblurring, captures, schedules)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"from {', '.join(TABLES)}; all by default")
    parser.add_argument("--peer", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"unknown table {', '.join(sorted(unknown))}")
    for name in arguments.tables or TABLES:
        print(f"\n## {name}\n")
        for line in TABLES[name](arguments.data, arguments.peer):
            print(line, flush=True)


if __name__ == "__main__":
    main()
