"""Noise models. ``result.noise`` is one, and the ``noise=`` of a task takes one or its name."""

from recon.noise.auto import Auto
from recon.noise.base import Noise
from recon.noise.gaussian import Gaussian
from recon.noise.impulse import Impulse
from recon.noise.poisson import Poisson
from recon.noise.sensor import Sensor

__all__ = ["Noise", "Sensor"]

#: The models that ``noise=``, ``--noise`` and configs know by name.
NOISES: dict[str, type[Noise]] = {kind.name: kind for kind in (Auto, Gaussian, Poisson, Impulse)}
