"""The options that tasks take as keywords. One field here is also a flag, a config key and a line of the docs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from recon.tasks.options import files, values
from recon.tasks.options.option import Option, option

USUAL_TOL = 1e-3
WIDEST_PSF = 151  # that is looked for, unless psf_size says otherwise
_BLURS = ("deblur", "super_resolve", "frames", "varying")
_PYTHON_ONLY: dict[str, Any] = {"flag": False, "key": None}


def _noises() -> Collection[str]:
    from recon.noise import NOISES

    return NOISES


@dataclass(frozen=True)
class Keywords:
    """Each value by itself. ``recon.tasks.inputs.options.Options`` adds the checks that concern several."""

    prior: Any = option(
        values.Text(),
        "auto",
        "learned, frame, nonlocal, tv, tv_aniso, tv_color, huber, tgv, wavelet or undecimated, "
        "or a sum such as tv+wavelet",
        key="prior.name",
        python='a name such as "frame" or "tv", a sum such as "tv+wavelet", or an object of ``recon.priors``',
    )
    weight: Any = option(
        values.Weights(),
        None,
        "larger is smoother; W1,W2 for a sum of priors (default: from the noise)",
        key="prior.weight",
        python="larger is smoother; a sum of priors takes a list, one for each (default: from the noise)",
    )
    strength: float = option(values.Number(), 1.0, "a factor on the weight", key="prior.strength")
    noise: Any = option(
        values.Choice(_noises, or_object=True),
        "auto",
        "the kind of noise, such as gaussian, poisson or impulse; auto chooses from the image",
        python='"gaussian", "poisson", "impulse", or the ``noise`` of a result; "auto" chooses from the image',
    )
    sigma: Any = option(
        values.Number(several=True),
        None,
        "the noise's standard deviation, or for impulse noise the share of pixels hit (default: estimated)",
        intensity=True,
    )
    gain: Any = option(
        values.Number(positive=True, several=True),
        None,
        "Poisson noise: the value that one photon adds (default: estimated)",
        intensity=True,
    )
    background: Any = option(
        values.Number(several=True), 0.0, "Poisson noise: the mean value with no signal", intensity=True
    )
    mask: Any = option(
        files.MaskFile(),
        None,
        "leave pixels out: a file that is zero at them, or the value that they have",
        python="true where a pixel counts; the others may hold anything",
        tasks=("denoise", *_BLURS, "operator"),
    )
    variance: Any = option(
        values.Value(),
        None,
        "the variance of the noise in each value of the data, or in each of its parts if it is complex",
        tasks=("operator",),
    )
    complex: bool = option(values.Switch(), False, "the scene is complex, as in MRI", tasks=("operator",))
    prepare_psf: bool = option(
        values.Switch(), False, "take the PSF for a picture of a bead: clean, centre and crop it first", tasks=_BLURS
    )
    psf_size: int | None = option(
        values.Count(),
        None,
        f"the most pixels across that an estimated PSF may take (default: {WIDEST_PSF}, or a third of a small image)",
        tasks=("deblur",),
    )
    saturation: Any = option(
        values.Number(positive=True, names=("auto", "none")),
        "auto",
        "the value at which pixels are clipped, and so only a lower bound; auto looks for a pile-up at the top",
        tasks=_BLURS,
    )
    light: str = option(
        values.Choice(("linear", "srgb")),
        "linear",
        "how values code light; with srgb the blur is undone in linear light, and the result coded again",
        tasks=_BLURS,
    )
    bounds: Sequence[float | None] | None = option(values.Interval(), None, "keep the result within (low, high)")
    axes: str | None = option(
        values.Text(), None, "letters from B (independent images), C (channels), Z, Y and X, as ZYX", **_PYTHON_ONLY
    )
    spacing: Sequence[float] | None = option(
        values.Lengths(),
        None,
        "the size of a voxel along [Z,] Y and X (default: the file's, or else equal)",
        python="the size of a voxel along each spatial axis (default: equal)",
    )
    data_range: Any = option(
        values.Number(several=True, names=("full",)),
        None,
        "the range that tol is a share of, or full for the largest value less the least (default: each image's own, "
        "without a few extreme pixels)",
        **_PYTHON_ONLY,
    )
    reference: Any = option(
        values.Value(), None, "with Haugazeau's method, the solution nearest this image is returned", **_PYTHON_ONLY
    )
    tol: float | None = option(
        values.Tolerance(),
        None,
        "the RMS distance to the exact minimiser to accept, as a share of the range (default: 0.001, or for the frame "
        "prior as much as its noise hides)",
        key="solver.tol",
    )
    max_iter: int | None = option(values.Count(), None, "stop after this many iterations", key="solver.max_iter")
    # A run has its own key `device`, with another default.
    device: Any = option(values.Text(), None, "cpu, cuda or auto (default: where the image is)", key=None)
    callback: Callable[..., Any] | None = option(
        values.Value(),
        None,
        "gets the engine's Progress after each iteration, and stops the solve by returning True",
        **_PYTHON_ONLY,
    )
    progress: bool = option(values.Switch(), False, "show a progress bar, in a terminal or a notebook", **_PYTHON_ONLY)
    differentiable: Any = option(
        values.Switch(names=("unrolled",)),
        False,
        'let gradients reach the image, the weight and the PSF, at the solution or, if "unrolled", through the '
        "iterations; pilots and automatic choices count as constants",
        **_PYTHON_ONLY,
    )
    solver: Mapping[str, Any] | None = option(
        values.Value(), None, "a mapping of further keywords for recon.solve, for every stage", **_PYTHON_ONLY
    )

    def __post_init__(self) -> None:
        for name, declared in OPTIONS.items():
            declared.check(getattr(self, name))


OPTIONS = {field.name: Option(field.name, **field.metadata) for field in fields(Keywords)}


def options_of(task: str) -> dict[str, Option]:
    return {name: declared for name, declared in OPTIONS.items() if not declared.tasks or task in declared.tasks}
