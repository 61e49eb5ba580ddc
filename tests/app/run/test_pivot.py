"""Tables as papers print them, and the commands of docs/guides/experiments.md."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from recon.app import cli
from recon.app.pages import pictures
from recon.app.run.results.compare import compare, plot
from recon.app.run.results.folder import Run
from tests.app.run.helpers import rows
from tests.docs import stand_ins
from tests.docs.pages import ROOT, run_page


def test_the_documented_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stand_ins.datasets()
    run_page(ROOT / "docs" / "guides" / "experiments.md", stand_ins.quickly)
    table = rows(tmp_path / "table", "comparison.csv")
    heads = [f"{name}, sigma = {level}/255" for name in ("Set12", "BSD68") for level in (15, 25, 50)]
    assert list(table[0]) == ["method", *heads] and [row["method"] for row in table] == ["NLM", "TV", "Mine", "recon"]
    latex = Path("table/comparison.tex").read_text()
    for job, head in enumerate(heads):
        scores = rows(tmp_path / "table" / str(job))
        means = [np.mean([float(one["psnr"]) for one in scores if one["method"] == row["method"]]) for row in table]
        assert [float(row[head]) for row in table] == pytest.approx(means)
        assert f"\\textbf{{{max(means):.2f}}}" in latex
    assert r"\multicolumn{3}{c}{BSD68}" in latex and r"\cmidrule(lr){5-7}" in latex and str(tmp_path) not in latex
    assert latex.isascii() and Image.open("table/crops.png").height > 6 * 170
    assert cli.main(["compare", "table", "--image", "absent.png"]) == 2
    assert cli.main(["compare", "table", "--columns", "sgima"]) == 2
    assert cli.main(["compare", "table", "--image", "b.png"]) == 0 and Image.open("table/crops.png").height < 4 * 200
    assert "| BSD68 | 15/255 | Mine |" in Path("table/comparison.md").read_text()


def fake(scores, failed=(), **settings):
    """A run of two images with these PSNRs, and an error that falls as they rise."""
    plain = {"data.path": "/sets/A/HR", "data.name": None, "data.images": None, "seed": 0, "prior.strength": 1.0}
    methods = {
        method: {"psnr": psnr, "ssim": 0.5, "seconds": 1.0, "iterations": None, "error": 1 / psnr}
        | {"images": 2 - (method in failed), "failed": int(method in failed), "statuses": {}}
        for method, psnr in scores.items()
    }
    summary = {"images": 2, "finished": 2, "methods": methods, "higher_is_better": {"error": False}}
    settings = plain | {key.replace("_", "."): value for key, value in settings.items()}
    return Run(settings, [], summary, Path("/runs", str(id(summary))), {}, {})


def markdown(tmp_path, runs, **options):
    compare(runs, tmp_path, **options)
    return [line.strip("| ").split(" | ") for line in (tmp_path / "comparison.md").read_text().splitlines()]


def test_seeds_give_a_spread_and_a_failure_wins_nothing(tmp_path):
    runs = [fake({"x": 30.0 + seed, "y": 31.001, "z": 40.0}, "z", seed=seed) for seed in range(3)]
    lines = markdown(tmp_path, runs, down=["method"], metrics=["psnr", "error"])
    assert lines[2:5] == [
        ["x", "**31.00** ± 1.00", "0.03228 ± 0.00104"],
        ["y", "**31.00** ± 0.00", "**0.03226** ± 0.00000"],
        ["z", "40.00 ± 0.00 †", "0.02500 ± 0.00000 †"],
    ]
    assert "over 3 seeds" in lines[-1][0] and float(rows(tmp_path, "comparison.csv")[0]["PSNR (dB), sd"]) == 1


def test_nothing_but_seeds_is_averaged_and_each_dataset_has_its_own_best(tmp_path):
    runs = [
        fake(
            {"recon": base + strength, "skimage_tv": base + 1.5}, data_path=f"/sets/{name}/HR", prior_strength=strength
        )
        for name, base in (("A", 30.0), ("B", 20.0))
        for strength in (2.0, 1.0)
    ]
    lines = markdown(tmp_path, runs, across=["dataset"])
    assert [lines[0], *lines[2:5]] == [
        ["method", "prior.strength", "A", "B"],
        ["recon", "2", "**32.00**", "**22.00**"],
        ["recon", "1", "31.00", "21.00"],
        ["skimage_tv", "-", "31.50", "21.50"],
    ]
    lines = markdown(tmp_path, runs, down=["dataset", "prior.strength"], across=["method"])
    assert sum(cell.count("**") for line in lines for cell in line) == 4


def test_plots_show_plain_values():
    table = [{"seed": 0, "weight": w, "method": "recon", "psnr": 29.16 + w / 1e4} for w in (1.0, 2.0)]
    pictures.render(figure := plot(table, ["weight"], "psnr", None), "png")
    assert figure.axes[0].yaxis.get_offset_text().get_text() == ""
    assert figure.axes[0].get_yticklabels()[1].get_text().startswith("29.16")
