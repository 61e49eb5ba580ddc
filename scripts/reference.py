"""Build the API reference with pdoc, in the folder that the first argument names. A name that it cannot load fails."""

import sys
import warnings
from importlib import import_module
from pathlib import Path

import pdoc
import pdoc.render

MODULES = (
    *("recon", "recon.priors", "recon.noise", "recon.psf", "recon.io", "recon.functions", "recon.engine"),
    *("recon.engine.executors", "recon.cluster", "operators"),
)


def build(folder: Path) -> None:
    for module in map(import_module, MODULES):
        vars(module).update({name: getattr(module, name) for name in module.__all__})  # some load on first use
    warnings.filterwarnings("error", module="pdoc")
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc(*MODULES, output_directory=folder)
    print(f"Wrote {folder / 'index.html'}")


if __name__ == "__main__":
    build(Path(sys.argv[1]))
