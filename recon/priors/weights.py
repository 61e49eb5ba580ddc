"""Give a user's weights to a prior that is named in a flag or a config."""

import os
from functools import reduce
from operator import add

from recon.priors import Learned, Prior, choose_prior


def with_weights(prior: Prior | str, path: str | os.PathLike[str]) -> Prior:
    """``prior`` with these weights in its learned part. "auto" is then the learned prior."""
    parts = choose_prior(prior, Learned.name).parts
    if not any(type(part) is Learned for part in parts):
        raise ValueError(f"the weights are for the learned prior, not for {prior}: leave out one of the two")
    return reduce(add, (Learned(path) if type(part) is Learned else part for part in parts))
