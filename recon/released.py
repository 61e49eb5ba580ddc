"""Adapters for interfaces that a release made public and that recon itself no longer uses.

A call comes here only with a former keyword, a subclass that overrides a former hook, or a noise model of the caller's.
This module lies below the classes that it serves, so it takes them as ``Any``.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor

Method = TypeVar("Method", bound=Callable[..., Any])


def formerly(**names: str) -> Callable[[Method], Method]:
    """Each keyword is a parameter's present name, and its value the former one."""
    present = {old: new for new, old in names.items()}

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def renamed(*arguments: Any, **keywords: Any) -> Any:
            return method(*arguments, **{present.get(name, name): value for name, value in keywords.items()})

        renamed.present_names = present  # type: ignore[attr-defined]
        return cast(Method, renamed)

    return decorate


def overrides(instance: object, *hooks: str) -> bool:
    """Whether any of these methods comes from a class outside recon."""
    owners = (next(kind for kind in type(instance).__mro__ if hook in vars(kind)) for hook in hooks)
    is_patched = any(hook in vars(instance) for hook in hooks)
    return is_patched or any(not owner.__module__.startswith("recon.") for owner in owners)


# Priors, as release 61fcb1a had them


class Stages:
    """The context, the runner and the stage in one object, which such a prior reads and writes."""

    def __init__(self, context: Any, run: Any) -> None:
        self.context, self.run, self.sharpness = context, run, context.forward.column_norm
        self.start, self.stiffness = context.start, context.data_weight
        self.plain_data = context.image if context.plain else None
        self.hidden_error: np.ndarray | None = None
        self._adopted = context.stage(None)  # it has the fields that came after that release

    def __getattr__(self, name: str) -> Any:
        return getattr(self.context.forward if name in self.context.forward._fields else self.context, name)

    def set_for_filter(self, weight: "np.ndarray") -> "np.ndarray":
        level, self.stiffness = self.context.against_filter(weight)
        return level

    def pilot(self, terms: Any, tol: float, scale: "np.ndarray", enough: Any = None) -> None:
        self.start = self.run(self.stage(terms), tol, scale, enough)

    @property
    def now(self) -> Any:
        return replace(self.context, start=self.start, data_weight=self.stiffness)

    def stage(self, terms: Any) -> Any:
        return self._adopted._replace(
            terms=terms, start=self.start, data_weight=self.stiffness, hidden_error=self.hidden_error
        )

    def adopt(self, stage: Any) -> Any:
        self.start, self.stiffness, self.hidden_error = stage.start, stage.data_weight, stage.hidden_error
        self._adopted = stage
        return stage.terms


def staged_plan(prior: Any, weight: "np.ndarray", context: Any, run: Any) -> Any:
    """``Prior.plan`` for a subclass that overrides ``staged``."""
    stages = Stages(context, run)
    return stages.stage(prior.staged(weight, stages))


def also_stages(context: Any) -> Any:
    """For an override of ``Prior.pilots``, which got ``Stages`` from one release and a ``Context`` from the next."""

    def no_runs(*_: Any) -> None:
        raise RuntimeError("pilots() only counts the solves: run them in plan()")

    def from_stages(_: object, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(Stages(context, no_runs), name)

    return type("AlsoStages", (type(context),), {"__getattr__": from_stages})(**vars(context))


FILTER_STEPS = ("first_pilot", "refined", "guided")


class FilterSteps:
    """The former names of a filter's three steps, for an override to call."""

    def first_pilot(self: Any, level: "np.ndarray", stages: Stages) -> None:
        stages.start = self.first_estimate(level, stages.now, stages.run)

    def refined(self: Any, level: "np.ndarray", stages: Stages) -> "np.ndarray":
        stages.start, level = self.better_estimate(level, stages.now, stages.run)
        return level

    def guided(self: Any, level: "np.ndarray", stages: Stages) -> Any:
        return self.penalty_for(level, stages.start, stages.context)


def guided_filter(prior: Any, weight: "np.ndarray", level: "np.ndarray", context: Any, run: Any) -> tuple[Any, Any]:
    """``Filter._guided`` for a subclass that overrides one of those steps."""
    stages = Stages(context, run)
    prior.first_pilot(noise_level := stages.set_for_filter(weight), stages)
    stages.stiffness = data_weight = stages.stiffness * (level / noise_level) ** 2
    penalty = prior.guided(prior.refined(level, stages), stages)
    return penalty, replace(context, start=stages.start, data_weight=data_weight)


# The argument of ``Noise.fitted``


class BlurredPart(NamedTuple):
    image: "Tensor"
    #: The pixels not to judge the PSF by.
    excluded: "Tensor | None"
    #: The PSF, or None if sampling follows it.
    kernel: Any


@dataclass(frozen=True)
class Observation:
    """The frames of one image, each (channel, *space) and with any gaps filled, as (image − offset) / scale."""

    frames: "list[Tensor]"
    observed: "Tensor | None"
    offset: float
    scale: float
    #: Whether the slices of a frame with three spatial axes lie next to each other, and are not separate samples.
    is_volume: bool = False
    #: Under a blur, each frame or region, and whether each frame is just a blur, on the result's own pixels.
    blurs: Sequence[BlurredPart] = ()
    is_plain_blur: bool = False
    #: If the slices are patches of a larger frame, the box of each.
    boxes: "np.ndarray | None" = None


def observation_of(image: Any, calibration: Any) -> Observation:
    """From the ``Capture`` of one image. The frames are copies, which the caller's model may write to."""
    (shared, observed), parts = image.unbatched, []
    frames = [frame.clone() for frame in shared]
    for blur in image.blurs:
        window = (slice(None), *blur.window)
        excluded = None if observed is None else ~observed[window]
        parts.append(BlurredPart(frames[blur.frame][window], excluded, replace(image, blurs=[blur]).kernel))
    units = calibration.offset, calibration.scale
    return Observation(frames, observed, *units, image.is_volume, parts, image.is_plain_blur, image.boxes)
