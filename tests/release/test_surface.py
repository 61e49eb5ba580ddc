"""Everything public in each release is still there, and takes the same calls."""

import functools
import json
import pydoc

import pytest

from recon.tasks.options.keywords import OPTIONS
from recon.tasks.stored.editions import CURRENT, with_former_defaults
from tests.release import surface
from tests.release.write_stored import EDITIONS, STORED

# Recon calls these by position, and a subclass may override them, so they may not even gain an optional parameter.
HOOKS = ("pilots", "tv_weight")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def takes_every_old_call(old, new):
    """A parameter may gain a default, and new ones with defaults may follow the old ones."""
    places = [[name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new)]
    now = {name: (kind, default) for name, kind, default in new}
    kept = all(name in now and now[name][0] == kind and default in (None, now[name][1]) for name, kind, default in old)
    added = [entry for entry in new if entry[0] not in {name for name, _, _ in old}]
    optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return kept and optional and places[1][: len(places[0])] == places[0]


@pytest.fixture(params=EDITIONS)
def released(request):
    return json.loads((STORED / request.param / "surface.json").read_text()) | {"edition": EDITIONS[request.param]}


def test_names_and_signatures(released):
    now = surface.names()
    assert [name for name in released["names"] if name not in now] == []
    for name, old in released["names"].items():
        if name.rpartition(".")[2] in HOOKS:
            assert [entry[1:] for entry in now[name]] == [entry[1:] for entry in old], name
        if old is not None:
            also_taken = getattr(pydoc.locate(name), "present_names", {})
            old = [[also_taken.get(parameter, parameter), *rest] for parameter, *rest in old]
            assert takes_every_old_call(old, now[name] or []), name


def test_a_default_that_has_changed_says_what_it_was(released):
    former = with_former_defaults("deblur", released["edition"], {})
    then = {name: option.default for name, option in OPTIONS.items()} | former
    # What "auto" chose, and the range that the first release always took.
    meant = {"prior": "frame"} | ({"data_range": "full"} if released["edition"] == 1 else {})
    options = {name: value for name, value in released["options"].items() if name not in ("calibrations", "request")}
    assert {name: then[name] for name in options} == options | meant


def test_flags(released):
    for command, flags in released["flags"].items():
        assert flags.items() <= surface.flags(command).items(), command


@functools.cache
def config(words):
    return surface.config(*words.split())


def test_config_keys_and_choices(released):
    for words, changes in {"": {}, **released["choices"]}.items():
        expected, now = released["keys"] | changes, config(words)
        # Left out, the tolerance is now chosen. The release's own is the former default, which the test above checks.
        expected["solver.tol"] = (
            None if expected["solver.tol"] == released["options"]["tol"] else expected["solver.tol"]
        )
        expected["edition"] = CURRENT
        assert {key: now.get(key, "absent") for key in expected} == expected, words
