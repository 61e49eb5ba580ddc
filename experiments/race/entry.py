"""What a peer brings to a race."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from experiments.race.cases import Array, Case

Steps = dict[str, float]
Watch = Callable[[Any], None]
#: Runs so many iterations from the start and returns x. The watch sees x after each, and may raise to end the run.
Run = Callable[[int, Watch | None], Array]


@dataclass(frozen=True)
class Algorithm:
    name: str
    build: Callable[[Case, Steps, str], Run]  # the last argument is the device; building is not timed
    guess: Steps  # where the search for the best steps begins; all are positive
    watchable: bool = True


def primal_dual_guess(case: Case) -> Steps:
    """The primal step ``tau``, and the dual step of each further block as a multiple of the gradient's."""
    blocks = {"fit": 0.0 if case.diagonal_fit else 8.0, "wavelet": 1.0 if case.wavelet else 0.0}
    blocks["box"] = 0.5 if case.box and case.diagonal_fit else 0.0
    return {"tau": 0.008 / case.tv, **{name: ratio for name, ratio in blocks.items() if ratio}}


def dual_step(case: Case, steps: Steps) -> float:
    """The gradient's largest dual step that Chambolle and Pock's condition allows, from the exact norm of the stack."""
    gram = case.laplacian() + steps.get("wavelet", 0.0) + steps.get("box", 0.0)
    if "fit" in steps:
        gram = gram + steps["fit"] * abs(case.transfer()) ** 2
    return float(1 / (steps["tau"] * gram.max()))
