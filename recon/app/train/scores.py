"""Score the held-out part with the shipped weights and with the new ones, through the call that a user would make."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import numpy as np

import recon
from recon.app.pages import pictures
from recon.app.run.results.folder import write
from recon.priors import Learned
from recon.training.examples import Pair


def scores(scored: Sequence[tuple[str, Pair, slice]], prior: Learned, device: str, picture: Path) -> dict[str, float]:
    """The mean PSNR of the input, and before and after training. Its peak is the range of each truth."""
    found: dict[str, list[float]] = {"input": [], "before": [], "after": []}
    for index, (_, pair, columns) in enumerate(scored):
        with warnings.catch_warnings(action="ignore"):
            before, after = (recon.denoise(pair.noisy, axes=pair.axes, prior=p, device=device) for p in ("auto", prior))
        images = {"input": pair.noisy, "before": before.image, "after": after.image}
        for name, image in images.items():
            error = Pair(image, pair.truth, pair.axes).part(slice(None), columns).sigma
            found[name].append(20 * float(np.log10((np.ptp(pair.truth) or 1) / max(error, 1e-30))))
        if index == 0:
            low, high = np.quantile(pair.truth, [0.001, 0.999]).tolist()
            write(picture, pictures.side_by_side(images | {"truth": pair.truth}, pair.axes, (low, high)))
    return {name: fmean(values) for name, values in found.items()}
