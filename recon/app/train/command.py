"""The command line. Parsing imports nothing heavy, so that ``--help`` answers at once."""

import argparse

from recon.app.run.command import Parser, guarded

_EXAMPLES = """\
examples:
  recon train data.path=noisy data.truth=clean minutes=5 hydra.run.dir=trained
  recon train data.path=clean degradation=speckle degradation.looks=4 hydra.run.dir=trained
  recon denoise new.tif -o out.tif --weights trained/weights.npz
"""


def main(argv: list[str]) -> int:
    """Returns 0, 2 for bad input, or 130 after Ctrl-C."""
    parser = Parser(
        prog="recon train",
        description="Fine-tune the denoiser on pairs of noisy and clean images, or on clean images with a simulated "
        "degradation, and write weights.npz. Repeat the command to resume it.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    add("--config-dir", "-cd", action="append", default=[], metavar="DIR", help="a folder of your own configs")
    add("--redo", action="store_true", help="replace the training in the folder, instead of resuming it")
    add("--show", action="store_true", help="print the resolved config, with every key, and stop")

    def act() -> int:
        arguments = parser.parse_intermixed_args(argv)
        from recon.app.train.config import composed

        with composed(arguments.overrides, arguments.config_dir) as job:
            if arguments.show:
                print(job.as_yaml(), end="")
                return 0
            from recon.app.train.run import train

            train(job, arguments.redo)
        return 0

    return guarded(parser.prog, act)
