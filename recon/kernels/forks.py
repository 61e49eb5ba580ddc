"""Keep a forked child on one thread. It inherits OpenMP's record of a team, without its threads, and would hang.

``import recon`` sets this up, since torch may start its team at any time before the fork.
"""

import os
import sys

#: Whether this process was forked from one that may have had a team.
forked = False


def _after_fork() -> None:
    global forked
    if hasattr(torch := sys.modules.get("torch"), "set_num_threads"):
        forked = True
        torch.set_num_threads(1)  # type: ignore[union-attr]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
