"""Noise levels as papers write them, such as 25/255."""

from typing import Any

#: The keys that take a fraction.
FRACTIONS = ("degradation.sigma", "degradation.level", "task.sigma")


def is_fraction(value: Any) -> bool:
    return isinstance(value, str) and "/" in value and "${" not in value


def as_number(key: str, value: Any) -> float | None:
    try:
        top, bottom = value.split("/") if is_fraction(value) else (str(value), 1)
        return None if value is None else float(top) / float(bottom)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{key}: {value!r} is neither a number nor a fraction such as 25/255") from None
