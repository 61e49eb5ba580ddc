"""The pages of reports, which share their frame and their before-and-after pictures."""

import re
from typing import Any

import jinja2


def render(name: str, **values: Any) -> str:
    loader = jinja2.PackageLoader(__package__, ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.get_template(f"{name}.html.jinja").render(values)


def printable(text: str) -> str:
    """Spell out control characters, and the bytes of a name that is not UTF-8."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text)
