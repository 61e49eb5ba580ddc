"""Users' own objects, named in a config by ``_target_``."""

from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate


def build(key: str, value: Any) -> Any:
    """``value`` with each ``{_target_: module.name, ...}`` in it replaced by the result of that call."""
    if not isinstance(value, dict | list):
        return value
    try:
        return instantiate(value, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        hint = "; put your module in the --config-dir folder, or install it" if isinstance(cause, ImportError) else ""
        raise ValueError(f"cannot build {key}: {type(cause).__name__}: {cause}{hint}") from error
