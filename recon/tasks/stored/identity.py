"""What tells one call's checkpoint from another's, where no state of the engine does: between two stages."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from recon.estimate.capture import Capture
from recon.priors import Prior
from recon.priors.learned import own_weights
from recon.tasks.forward.models import Forward

#: Words and digests must be equal, and lists of numbers equal up to rounding.
Identity = dict[str, Any]


def identity_of(given: Capture, forward: Forward, prior: Prior, **numbers: Iterable[float]) -> Identity:
    """``numbers`` has what the caller has set, such as the weights."""
    frames, observed, own = given.frames, given.observed, own_weights(prior)
    return {
        "image": _digest(frame.numpy(force=True) for frame in frames),
        "mask": _digest([] if observed is None else [observed.numpy(force=True)]),
        "PSF": _digest(np.float32(blur.kernel) for blur in forward.blurs if blur.kernel is not None),
        "boundary": str(forward.boundary),
        "operator": [float(forward.gain), float(forward.column_norm), *forward.size],
        "prior": prior.name if own is None else f"{prior.name} {own.digest}",
        **{name: list(map(float, values)) for name, values in numbers.items()},
    }


def difference(stored: Identity, own: Identity) -> str | None:
    """The name of the first part that differs."""
    return next((name for name, value in stored.items() if not _agree(value, own[name])), None)


def _agree(stored: Any, own: Any) -> bool:
    return stored == own if isinstance(stored, str) else len(stored) == len(own) and np.allclose(stored, own, 1e-4, 0)


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
