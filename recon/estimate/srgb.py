"""Between sRGB's coding and linear light, in which a blur happens. Both go on past 0 and 1."""

import torch
from torch import Tensor

_KNEE, _TOE = 0.04045, 12.92


def decoded(coded: Tensor) -> Tensor:
    return torch.where(coded <= _KNEE, coded / _TOE, ((coded.clamp_min(_KNEE) + 0.055) / 1.055) ** 2.4)


def encoded(light: Tensor) -> Tensor:
    return torch.where(light <= _KNEE / _TOE, light * _TOE, 1.055 * light.clamp_min(_KNEE / _TOE) ** (1 / 2.4) - 0.055)


def check_white(coded: Tensor) -> None:
    if (top := float(coded.nan_to_num(0, 0, 0).max())) > 2:
        raise ValueError(
            f"light='srgb' needs white at 1, but the image goes up to {top:g}: divide it, or pass integers"
        )
