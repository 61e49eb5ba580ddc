"""A user's own metrics, such as LPIPS or any class of torchmetrics."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.app.run.config.objects import build_callable
from recon.app.run.config.schema import Config
from recon.app.run.methods.metrics import comparable
from recon.operators.modules import as_taken_by, evaluating, module_of, parameters_of
from recon.tasks.forward.simulation import as_batch
from recon.tasks.inputs.devices import choose_device

_OURS = ("higher_is_better", "rgb")


class OwnMetric:
    """``function(result, truth)``, or ``function(result)`` if it takes no more, on tensors (B, C, *space)."""

    def __init__(self, label: str, config: Config) -> None:
        entry: dict[str, Any] = config.metrics.custom[label]
        self._key, self._config, self._rgb = f"metrics.custom.{label}", config, bool(entry.get("rgb"))
        self._function = build_callable(self._key, {key: value for key, value in entry.items() if key not in _OURS})
        self.higher_is_better = entry.get("higher_is_better", getattr(self._function, "higher_is_better", None))
        # A metric of torchmetrics states its arguments in update.
        named = parameters_of(getattr(self._function, "update", self._function))
        needed = [one for one in (named or {}).values() if one.default is one.empty and one.kind != one.VAR_KEYWORD]
        self._needs_truth = len(needed) != 1 or needed[0].kind == needed[0].VAR_POSITIONAL

    def __call__(self, truth: np.ndarray | None, image: np.ndarray, axes: str) -> float | None:
        if truth is None and self._needs_truth:
            return None
        device = choose_device(self._config.device, torch.device("cpu"))
        if (module := module_of(self._function)) is not None:
            module.to(device)

        def tensor(array: np.ndarray) -> Tensor:
            x = as_taken_by(self._function, as_batch(array.astype(self._config.dtype), axes).to(device))
            return x.repeat_interleave(3, 1) if self._rgb and x.shape[1] == 1 else x

        pair = (image,) if truth is None else comparable(truth, image, axes, self._config.metrics)[::-1]
        try:
            with torch.no_grad(), evaluating(self._function):
                answer = self._function(*map(tensor, pair[: 1 + self._needs_truth]))
            value = float(torch.as_tensor(answer, dtype=torch.float64).mean())
        except Exception as error:
            raise ValueError(f"{self._key} failed: {type(error).__name__}: {error}") from error
        if math.isnan(value):
            raise ValueError(f"{self._key} gave NaN")
        return value


class OwnMetrics:
    """Builds the metrics of a command once for all its jobs and images, since one may load a network."""

    def __init__(self) -> None:
        self._built: dict[str, dict[str, OwnMetric]] = {}

    def of(self, config: Config) -> dict[str, OwnMetric]:
        if (key := repr([config.metrics, config.device, config.dtype])) not in self._built:
            self._built[key] = {label: OwnMetric(label, config) for label in config.metrics.custom or {}}
        return self._built[key]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Another process builds its own, since a user's objects need not pickle."""
        return OwnMetrics, ()
