"""Everything public in release afa010c is still there, and takes the same calls."""

import json

import pytest

from recon.tasks.declarations.editions import FIRST, former_defaults
from recon.tasks.declarations.keywords import OPTIONS
from tests.release import surface
from tests.release.write_stored import STORED

RELEASED = json.loads((STORED / "surface.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def takes_every_old_call(old, new):
    """A parameter may gain a default, and new ones with defaults may follow the old ones."""
    places = [[name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new)]
    now = {name: (kind, default) for name, kind, default in new}
    kept = all(name in now and now[name][0] == kind and default in (None, now[name][1]) for name, kind, default in old)
    added = [entry for entry in new if entry[0] not in {name for name, _, _ in old}]
    optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return kept and optional and places[1][: len(places[0])] == places[0]


def test_names_and_signatures():
    now = surface.names()
    assert [name for name in RELEASED["names"] if name not in now] == []
    changed = {name: now[name] for name, old in RELEASED["names"].items() if old is not None}
    assert {k: new for k, new in changed.items() if not takes_every_old_call(RELEASED["names"][k], new or [])} == {}


def test_a_default_that_has_changed_says_what_it_was():
    first = {name: option.default for name, option in OPTIONS.items()} | former_defaults("deblur", FIRST)
    assert {name: first[name] for name in RELEASED["options"]} == RELEASED["options"] | {"data_range": "full"}


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command):
    assert RELEASED["flags"][command].items() <= surface.flags(command).items()


def test_config_keys_and_choices():
    for words, changes in {"": {}, **RELEASED["choices"]}.items():
        expected, now = RELEASED["keys"] | changes, surface.config(*words.split())
        # Left out, the tolerance is now chosen. The release's own is the former default, which the test above checks.
        expected["solver.tol"] = (
            None if expected["solver.tol"] == RELEASED["options"]["tol"] else expected["solver.tol"]
        )
        assert {key: now.get(key, "absent") for key in expected} == expected, words
