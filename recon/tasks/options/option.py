"""What the declaration of an option says."""

from dataclasses import dataclass, field
from typing import Any

from recon.tasks.options.values import Value


@dataclass(frozen=True, eq=False)
class Option:
    """The keyword ``name``, the flag ``--name`` and the config key ``task.name``."""

    name: str
    value: Value
    default: Any
    help: str
    #: The config key, if it is another, or None if a config cannot set the option.
    key: str | None = ""
    #: Whether the file commands have the flag.
    flag: bool = True
    #: The only tasks that take the option. By default all do.
    tasks: tuple[str, ...] = ()
    #: Whether it is a pixel value, which for an integer file is on the scale 0 to 1 and below 1.
    intensity: bool = False
    #: The help for the keyword, if that for the flag does not suit it.
    python: str = ""

    @property
    def config_key(self) -> str | None:
        return f"task.{self.name}" if self.key == "" else self.key

    @property
    def flag_name(self) -> str:
        return "--" + self.name.replace("_", "-")

    def check(self, value: Any) -> None:
        if value is not None or self.default is not None:
            self.value.check(value, self.name)

    def describe(self, python: bool = False) -> str:
        shown = format(self.default, "g" if isinstance(self.default, float) else "")
        text = self.python if python and self.python else self.help
        return text + f" (default: {shown})" * (self.default is not None and self.default is not False)


def option(value: Value, default: Any, help: str, **details: Any) -> Any:
    """A field of a dataclass that declares the option of its own name."""
    return field(default=default, metadata={"value": value, "default": default, "help": help, **details})
