"""A user's own degradation, named by ``degradation.object._target_``."""

from typing import Any

import numpy as np

from recon.app.run.config.objects import build_callable, seeded


def degraded_by(target: dict[str, Any], image: np.ndarray, axes: str, rng: np.random.Generator) -> np.ndarray:
    """It gets the image as a method does, as a tensor (B, C, ...), and returns one of that shape."""
    import torch

    from recon.tasks.forward.simulation import as_batch, from_batch

    batch = as_batch(image, axes).float()
    with seeded(int(rng.integers(1 << 32))), torch.no_grad():
        found = torch.as_tensor(build_callable("degradation.object", target)(batch))
    if found.shape != batch.shape:
        raise ValueError(
            f"degradation.object made shape {tuple(found.shape)} of {tuple(batch.shape)}, but must keep the shape; "
            "a change of size belongs to the task"
        )
    if not found.isfinite().all():
        raise ValueError("degradation.object made NaN or infinite values")
    return from_batch(found.double(), axes, image.shape)
