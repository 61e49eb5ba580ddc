"""A table says only what its runs show, and settings are chosen on one set and reported on another."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from recon.app.run import compare_main, main
from recon.app.run.results import compare, crops
from recon.app.run.results.folder import find_runs
from recon.app.run.results.settings import told_apart
from tests.app.run.helpers import QUICK, make_folder, rows, run, summary

LEVELS = "degradation.sigma=10/255,40/255"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_folder(tmp_path / "set", ["a.png", "b.png", "c.png"])


def pivot(*words):
    assert compare_main([*words, "-o", "table"]) == 0
    return rows(Path("table"), "comparison.csv"), Path("table/comparison.md").read_text()


@pytest.mark.parametrize("change", ["data.limit=1", "data.images=[b.png]", "degradation.sigma=0.01", "a file is gone"])
def test_methods_are_not_ranked_on_different_data(change):
    run(Path("one"), "data.path=set", "methods.A.prior=tv", "output.gallery=0")
    if "=" not in change:
        Path("set/c.png").unlink()
    run(Path("two"), "data.path=set", "methods.B.prior=huber", "output.gallery=0", *[change] * ("=" in change))
    table, text = pivot("one", "two", "--rows", "method", "--columns", "dataset")
    assert "**" not in text and [sum(map(bool, row.values())) for row in table] == [2, 2] and len(table[0]) == 3


def test_the_same_data_are_ranked_whatever_a_method_is_told():
    run(Path("one"), "data.path=set", "methods.A.prior=tv", "output.gallery=0")
    run(Path("two"), "data.path=set", "methods.B.prior=huber", "task.sigma=0.1", "output.gallery=0")
    assert pivot("one", "two", "--rows", "method", "--columns", "dataset")[1].count("**") == 2


def test_columns_by_image_and_by_kernel():
    for name, size in ("levin2", 3), ("levin4", 5):
        np.savetxt(f"{name}.txt", np.eye(size) / size)
    words = "task=deblur", "task.psf=levin2.txt,levin4.txt", "data.path=set", "hydra.sweep.dir=sweep", *QUICK
    assert main(["-m", *words]) == 0
    [row], _ = pivot("sweep", "--columns", "task.psf,image")
    assert list(row)[1:] == [f"{psf}, {name}" for psf in ("levin2", "levin4") for name in ("a", "b", "c", "mean")]
    scores = [float(own["psnr"]) for own in rows(Path("sweep/1"))]
    assert list(map(float, list(row.values())[5:])) == pytest.approx([*scores, np.mean(scores)])


@pytest.mark.parametrize("is_released", [False, True])
def test_a_level_that_follows_the_degradation_is_no_setting(is_released):
    Path("t.yaml").write_text("methods:\n  TV: {prior: tv, sigma: '${degradation.sigma}'}\n  Blind: {prior: tv}\n")
    assert main(["-m", "t.yaml", "data.path=set", "data.limit=1", LEVELS, "hydra.sweep.dir=sweep"]) == 0
    for path in Path("sweep").glob("*/run.json") if is_released else ():
        path.write_text(json.dumps({key: x for key, x in json.loads(path.read_text()).items() if key != "derived"}))
    runs, keys = told_apart(find_runs([Path("sweep")]))
    assert keys == ["degradation.sigma"]
    assert [len(panel.images) for panel in crops.crops(runs, keys, None).axes] == [1] * 10
    assert compare.plot(compare._rows(runs, keys), keys, "psnr", None).axes[0].get_xlabel() == "σ"
    report = Path("sweep/0/report.html").read_text()
    assert "noise level of TV 0.0392, given" in report and report.count(", estimated") == 1


def test_odd_labels_and_figures():
    Path("odd.py").write_text("def endless(x, truth):\n    return float('inf' if x.std() < 0.02 else x.std())\n")
    Path("t.yaml").write_text(
        "methods:\n  No: {prior: tv}\n  1.10: {prior: tv, weight: 100}\n  1.1: tv\n  $\\x{$: {prior: huber}\n"
        "metrics:\n  custom:\n    $\\y{$: {_target_: odd.endless, higher_is_better: true}\n"
        "    on: {_target_: odd.endless}\n"
    )
    words = ["data.path=set", "data.limit=1", LEVELS, "hydra.sweep.dir=sweep"]
    assert main(["-m", "t.yaml", *words]) == 0
    table, text = pivot("sweep", "--columns", "sigma", "--metric", "$\\y{$,on")
    assert [row["method"] for row in table] == ["No", "1.10", "1.1", "$\\x{$"] and text.count("**inf**") == 2
    Path("sweep/0/config.yaml").replace("again.yaml")
    assert [row["method"] for row in run(Path("again"), "again.yaml")] == [row["method"] for row in table]


def best(sweep, method, key):
    """For each level, by a plain search."""
    found = {}
    for folder in Path(sweep).glob("*/"):
        config = json.loads((folder / "run.json").read_text())["config"]
        score = summary(folder)["methods"][method]["psnr"]
        found.setdefault(config["degradation"]["sigma"], []).append((score, key(config)))
    return {level: max(tried)[1] for level, tried in found.items()}


def test_the_best_weight_at_each_level_carries_into_a_test_run(capsys):
    assert main(["-m", "data.path=set", LEVELS, "prior.weight=0.005,0.02,0.12", "hydra.sweep.dir=tune", *QUICK]) == 0
    make_folder(Path("test"), ["d.png"], side=40)
    assert main(["-m", "data.path=test", LEVELS, "--tuned", "tune", "hydra.sweep.dir=out", *QUICK]) == 0
    chosen, used = (best(sweep, "recon", lambda config: config["prior"]["weight"]) for sweep in ("tune", "out"))
    assert chosen == used and len(set(used.values())) == 2
    assert float(rows(Path("out/1"))[0]["weight"]) == 0.12 and "at the end of those tried" in capsys.readouterr().err
    assert len(pivot("out", "--columns", "sigma")[0]) == 1
    assert "chosen in an earlier sweep" in Path("out/0/report.html").read_text()

    run(Path("same"), "data.path=set", "degradation.sigma=10/255", "--tuned", "tune", *QUICK)
    assert "flatter" in capsys.readouterr().err
    errors = {"degradation.sigma=0.5": "no run with degradation.sigma=0.5", "prior.weight=1": "sets all that"}
    for word, cause in errors.items():
        assert main(["data.path=test", word, "--tuned", "tune", *QUICK]) == 2 and cause in capsys.readouterr().err


def test_each_method_gets_its_own_best():
    Path("t.yaml").write_text("methods:\n  TV: {prior: tv}\n  NLM: {baseline: nl_means}\noutput: {gallery: 0}\n")
    swept = "methods.TV.weight=0.07,0.7", "methods.NLM.h=0.002,0.06"
    assert main(["-m", "t.yaml", "data.path=set", *swept, "hydra.sweep.dir=tune"]) == 0
    Image.open("set/a.png").rotate(90).save("turned.png")
    run(Path("out"), "t.yaml", "data.path=turned.png", "--tuned", "tune")
    methods = json.loads(Path("out/run.json").read_text())["config"]["methods"]
    assert (methods["TV"]["weight"], methods["NLM"]["h"]) == (0.07, 0.06)
