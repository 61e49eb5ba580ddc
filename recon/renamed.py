"""Go on accepting a parameter under the name that a release gave it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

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
