"""The types of an option's value: how each is written in a flag and a config, and how it is checked."""

import difflib
import math
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any


class Value:
    """Anything; whoever uses it checks it. ``what`` is always the option's name as the user wrote it."""

    #: The type of the config key.
    annotation: Any = Any
    #: The number of words that the flag takes, as argparse's ``nargs``, and how ``--help`` shows them.
    words: int | str | None = None
    metavar: str | tuple[str, ...] | None = None

    def parse(self, text: str) -> Any:
        """One word of the flag. A ``ValueError`` says that it has the wrong form."""
        return text

    def check(self, value: Any, what: str) -> None:
        """Refuse a bad value of the keyword."""

    def check_written(self, value: Any, what: str) -> None:
        """Refuse a bad value of the flag or the config key."""
        self.check(value, what)


class Text(Value):
    annotation = str


class Size(Value):
    def check(self, value: Any, what: str) -> None:
        if not (isinstance(value, list) and len(value) in (2, 3) and all(type(n) is int and n > 0 for n in value)):
            raise ValueError(f"{what} must be [Y, X] or [Z, Y, X], not {value!r}")


class Switch(Value):
    """True or false. Its flag takes no value."""

    annotation, words = bool, 0

    def __init__(self, names: tuple[str, ...] = ()) -> None:
        self.names = names

    def check(self, value: Any, what: str) -> None:
        if value not in (True, False, *self.names):
            raise ValueError(f"{what} must be {' or '.join(['true', 'false', *map(repr, self.names)])}, not {value!r}")


@dataclass
class Choice(Value):
    """One of ``names``. A function may give them, if that takes a slow import."""

    names: Collection[str] | Callable[[], Collection[str]]
    #: Whether Python may pass an object in place of a name.
    or_object: bool = False

    annotation = str

    def __post_init__(self) -> None:
        self.metavar = "NAME" if callable(self.names) else "|".join(self.names)

    def check(self, value: Any, what: str) -> None:
        if isinstance(value, str) or not self.or_object:
            check_name(what, value, self.names() if callable(self.names) else self.names)


@dataclass
class Number(Value):
    """A finite number that is not negative, or one of ``names``."""

    positive: bool = False
    below: float = math.inf
    #: Whether Python may pass several, such as one for each image of a batch.
    several: bool = False
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.annotation = Any if self.names else float

    def parse(self, text: str) -> Any:
        return text if text in self.names else _number(text)

    def check(self, value: Any, what: str) -> None:
        if isinstance(value, str) and value in self.names:
            return
        if not self.several and not isinstance(value, Real):
            raise ValueError(f"{what} must be {' or '.join(('a number', *self.names))}, not {value!r}")
        try:
            numbers = list(_flattened(value))
        except (TypeError, ValueError):
            raise TypeError(f"{what} must be a number or numbers, not {value!r}") from None
        for number in numbers:
            if self.positive and not 0 < number < math.inf:
                raise ValueError(f"{what} must be positive and finite, not {value!r}")
            if not math.isfinite(number):
                raise ValueError(f"{what} must be finite, not {value!r}")
            if number < 0:
                raise ValueError(f"{what} must not be negative, but it is {value!r}")
            if number >= self.below:
                raise ValueError(f"{what} must be below {self.below:g}, not {value!r}")


class Tolerance(Number):
    """Only Python may pass zero, which never ends by itself."""

    def check_written(self, value: Any, what: str) -> None:
        Number(positive=True).check(value, what)


class Weights(Number):
    """A number, or one for each prior of a sum."""

    def __post_init__(self) -> None:
        self.annotation, self.several = Any, True

    def parse(self, text: str) -> Any:
        weights = tuple(map(_number, text.split(",")))
        return weights if len(weights) > 1 else weights[0]

    def check_written(self, value: Any, what: str) -> None:
        if any(type(part) not in (int, float) for part in (value if isinstance(value, list | tuple) else [value])):
            raise ValueError(f"{what} must be a number, or one for each prior of a sum, not {value!r}")
        self.check(value, what)


class Lengths(Number):
    """A positive number for each spatial axis."""

    words, metavar = "+", "D"

    def __post_init__(self) -> None:
        self.annotation, self.several, self.positive = list[float], True, True


class Count(Value):
    """A positive whole number."""

    annotation, metavar = int, "N"

    def parse(self, text: str) -> Any:
        if not (number := _number(text)).is_integer():
            raise ValueError(f"needs a whole number, not {text}")
        return int(number)

    def check(self, value: Any, what: str) -> None:
        if not isinstance(value, Integral) or int(value) < 1:
            raise ValueError(f"{what} must be positive and whole, not {value!r}")


class Factors(Count):
    """A positive whole number. A flag or a keyword may give one for each spatial axis."""

    most = 32

    def parse(self, text: str) -> Any:
        factors = tuple(map(super().parse, text.split(",")))
        return factors if len(factors) > 1 else factors[0]

    def check(self, value: Any, what: str) -> None:
        for factor in value if isinstance(value, tuple | list) else [value]:
            super().check(factor, what)
            if factor > self.most:
                raise ValueError(f"{what} must be at most {self.most}, not {factor}")


class Grid(Value):
    annotation = list[int]

    def check(self, value: Any, what: str) -> None:
        if len(value) != 2 or min(value) < 1:
            raise ValueError(f"{what} must be [rows, columns], not {value}")


class Interval(Value):
    annotation, words, metavar = list[float], 2, ("LOW", "HIGH")

    def parse(self, text: str) -> Any:
        return _number(text)

    def check(self, value: Any, what: str) -> None:
        low, high = self.ends(value, what)
        if not low <= high or low == math.inf or high == -math.inf:
            raise ValueError(f"{what} leave no value between {low:g} and {high:g}")

    @staticmethod
    def ends(value: Any, what: str) -> tuple[float, float]:
        """Infinite where the pair has None."""
        try:
            low, high = value
            return -math.inf if low is None else float(low), math.inf if high is None else float(high)
        except (TypeError, ValueError):
            raise ValueError(f"{what} is a pair (low, high) of numbers or None, not {value!r}") from None


def nearest(word: str, names: Iterable[str]) -> str:
    folded = {name.casefold(): name for name in names}
    return folded[difflib.get_close_matches(unicodedata.normalize("NFKC", word).casefold(), folded, n=1, cutoff=0)[0]]


def check_name(what: str, name: Any, choices: Collection[str]) -> None:
    if not isinstance(name, str) or name not in choices:
        hint = nearest(str(name), choices)
        raise ValueError(f"unknown {what} {name!r}; did you mean {hint!r}? Choices: {', '.join(choices)}")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"needs a number, not {text!r}") from None


def _flattened(value: Any) -> Iterator[float]:
    """The numbers in a number, an array, a tensor or nested sequences."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Iterable) and not isinstance(value, str):
        for item in value:
            yield from _flattened(item)
    else:
        yield float(value)
