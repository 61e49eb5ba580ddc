"""The ``recon`` command. Nothing heavy is imported until a command needs it."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

from recon import __version__
from recon.app.files.arguments import Parser, add_file_commands
from recon.app.files.errors import EXPECTED, one_line
from recon.kernels.memory import is_out_of_memory

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. ``RECON_TRACEBACK=1`` turns one-line errors into tracebacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's name need not fit the terminal's encoding
    atexit.register(gc.freeze)  # a last collection over all of torch's objects would add half a second to every run
    try:
        return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        print("recon: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("RECON_TRACEBACK") or not (isinstance(error, EXPECTED) or is_out_of_memory(error)):
            raise
        print(f"recon: error: {one_line(error)}", file=sys.stderr)
        return 1


def _dispatch(words: list[str]) -> int:
    if words[:1] in (["run"], ["compare"]):  # these parse their own arguments
        from recon.app import run

        return (run.main if words[0] == "run" else run.compare_main)(words[1:])

    if words[:1] == ["train"]:
        from recon.app import train

        return train.main(words[1:])

    parser = Parser(
        prog="recon",
        description="Remove noise and blur from images, fill their gaps, or enlarge them. "
        " `recon COMMAND --help` describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"recon {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    add_file_commands(commands)
    commands.add_parser("run", help="degrade, restore and score images from a config; alone, a demonstration")
    commands.add_parser("compare", help="compare the results of several runs")
    commands.add_parser("train", help="fine-tune the denoiser on your own images")
    commands.add_parser(
        "check",
        help="compile the kernels ahead, print versions and devices, and test the installation",
        description="Compile every kernel into the cache, print versions, devices and the cache's folder, and compare "
        "the kernels with plain torch. The exit status is 1 if they disagree.",
    )
    arguments = parser.parse_args(words)
    if arguments.command is None:
        parser.print_help()
        return 0
    if arguments.command == "check":
        from recon.app.check import check

        return check()

    from recon.app.files.command import restore_files

    return restore_files(arguments)
