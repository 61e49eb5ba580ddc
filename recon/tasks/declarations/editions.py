"""Editions of the defaults, so that unfinished work ends with the model that it began with.

A checkpoint, a run folder and a tile job each record the edition in force when they began; release 0.1.0 recorded none,
and is edition 1. Whoever changes what a default does, or adds an option whose default changes results, gives that
option ``formerly={n: value}``: n is the edition of the latest release, and the value restores its behaviour.
"""

from typing import Any

from recon.tasks.declarations.keywords import OPTIONS, options_of

FIRST = 1
CURRENT = 1 + max(edition for declared in OPTIONS.values() for edition in declared.formerly)


def former_defaults(task: str, edition: Any) -> dict[str, Any]:
    """The keywords that make ``task`` behave as it did, with none, in ``edition``."""
    if not isinstance(edition, int) or not FIRST <= edition <= CURRENT:
        raise ValueError(f"this recon knows editions {FIRST} to {CURRENT} of the defaults, not {edition!r}: upgrade it")
    return {
        name: declared.formerly[min(later)]
        for name, declared in options_of(task).items()
        if (later := [last for last in declared.formerly if last >= edition])
    }
