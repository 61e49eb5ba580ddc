"""Score several methods at two noise levels, and make the table and the figure for a paper."""

import shutil
from pathlib import Path

from recon.app.cli import main

Path("methods.yaml").write_text(
    """
data: {images: [camera, coins, moon], crop: 128}  # or {path: FOLDER} for images of your own
methods:
  Non-local means: nl_means
  TV: {prior: tv}
  recon: {}
"""
)

# main takes the arguments of the command `recon`, and returns its exit status.
assert main(["run", "-m", "methods.yaml", "degradation.sigma=15/255,50/255", "hydra.sweep.dir=table"]) == 0
assert main(["compare", "table", "--rows", "method", "--columns", "sigma"]) == 0

print(Path("table/comparison.tex").read_text())
shutil.copy("table/crops.png", "benchmark_table.png")
