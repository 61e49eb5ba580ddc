"""The two command lines. Parsing imports nothing heavy, so that ``--help`` answers at once."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from recon.app.files.errors import EXPECTED, one_line
from recon.app.run.config.tasks import TASKS, TRACKED

_EXAMPLES = f"""\
groups:
  task         {", ".join(TASKS)}
  data         sample, volume, folder, paired, degraded, torchvision
  degradation, prior, solver, experiment: see --list

examples:
  recon run
  recon run task=deblur data=folder data.path=DIR hydra.run.dir=OUT
  recon run -m prior=tv,wavelet prior.weight=0.03,0.06,0.12
  recon run my_experiment.yaml
"""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def main(argv: list[str]) -> int:
    """``recon run``. Returns 0, 1 if an image failed, 2 for bad input, or 130 after Ctrl-C."""
    parser = Parser(
        prog="recon run",
        description="Restore a set of images, score the results, and write metrics.csv and report.html.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides, and at most one experiment file (.yaml)")
    add("-m", "--multirun", action="store_true", help="sweep over comma-separated values, then compare the runs")
    add("--config-dir", "-cd", action="append", default=[], metavar="DIR", help="a folder of your own configs")
    add("--scheduler", metavar="ADDRESS", help="spread the images over a running Dask cluster")
    add("--workers", type=int, metavar="N", help="spread the images over N local processes")
    add("--tuned", type=Path, metavar="SWEEP", help="take the settings that scored best there, at each noise level")
    add("--redo", action="store_true", help="replace the results in the run folder, instead of resuming them")
    add("--show", action="store_true", help="print the resolved config, with every key, and stop")
    add("--list", action="store_true", help="print the choices of each group, and stop")

    def act() -> int:
        arguments = parser.parse_intermixed_args(argv)
        from recon.app.run.launch import launch

        return launch(arguments)

    return guarded(parser.prog, act)


def compare_main(argv: list[str]) -> int:
    """``recon compare``."""
    parser = Parser(
        prog="recon compare",
        description="Gather runs into one table (Markdown, CSV, LaTeX) and a plot of a metric against the swept value.",
    )
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help="a run folder, or a folder with runs below it")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        help="where comparison.* go (default: in RUN, if it is one sweep)",
    )
    add("--rows", type=_names, default=[], metavar="KEY,KEY", help="pivot the table, with these keys down: method")
    add(
        "--columns",
        type=_names,
        default=[],
        metavar="KEY,KEY",
        help="and these across: dataset,sigma, image, or any key",
    )
    add(
        "--metric",
        type=_names,
        default=["psnr"],
        metavar="NAME,NAME",
        help="psnr, ssim, seconds, iterations or your own: to pivot, and the first to plot",
    )
    add("--image", metavar="NAME", help="the image to show in crops.png (default: the first)")
    add("--x", metavar="KEY", help="the key on the horizontal axis (default: the number that varies most)")
    add("--curve", choices=TRACKED, help="overlay what track= recorded; --x is then iteration, epochs or seconds")

    def act() -> int:
        arguments = parser.parse_intermixed_args(argv)
        from recon.app.run.results.compare import by_label, compare, written
        from recon.app.run.results.curves import overlay
        from recon.app.run.results.folder import find_runs

        first, *others = arguments.runs
        output = arguments.output or (None if others or (first / "run.json").exists() else first)
        runs, x = find_runs(arguments.runs), None if arguments.curve else arguments.x
        if arguments.curve and output:
            overlay(by_label(runs), arguments.curve, arguments.x, output)
        print(compare(runs, output, arguments.metric, x, arguments.rows, arguments.columns, arguments.image))
        also = ", and curves.csv, .png and .pdf" * bool(arguments.curve)
        print(f"\nWrote {written(output)}{also} in {output}" if output else "\nAdd -o DIR to write tables and figures")
        return 0

    return guarded(parser.prog, act)


def _names(text: str) -> list[str]:
    if not (names := [name.strip() for name in text.split(",") if name.strip()]):
        raise argparse.ArgumentTypeError("give at least one name")
    return names


def guarded(program: str, act: Callable[[], int]) -> int:
    try:
        return act()
    except SystemExit as stop:  # argparse, after --help
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130
    except EXPECTED as error:
        if os.environ.get("RECON_TRACEBACK"):
            raise
        print(f"{program}: error: {one_line(error)}", file=sys.stderr)
        return 2
