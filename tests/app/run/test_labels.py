"""A table says what was run: the data as they are, the prior that was used, and the code of today."""

import re

import numpy as np
import pytest
from PIL import Image

from recon.app.run import compare_main, main
from tests.app.run.helpers import QUICK, make_folder, patches, psnr, rows, run, summary
from tests.app.run.test_config import shown

SMALL = ("data.images=[camera]", "data.crop=24", "output.gallery=0")
CROP = "{_target_:torchvision.transforms.CenterCrop,size:20},{_target_:torchvision.transforms.ToTensor}"


@pytest.fixture(autouse=True)
def own(tmp_path, monkeypatch):
    """A config folder with a prior whose module imports another."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    (tmp_path / "own" / "prior").mkdir(parents=True)
    (tmp_path / "own" / "prior" / "mine.yaml").write_text("name: mine\nobject: {_target_: my_prior.make}\n")
    (tmp_path / "own" / "my_prior.py").write_text("from my_choice import KIND\ndef make(): return KIND()\n")
    (tmp_path / "own" / "my_choice.py").write_text("from recon.priors import TV as KIND\n")
    return "--config-dir", "own"


@pytest.mark.parametrize(("name", "steps"), [("a.png", None), ("a.png", CROP), ("a.pgm", None)])
def test_torchvision_keeps_sixteen_bits(name, steps, tmp_path):
    (tmp_path / "in" / "cat").mkdir(parents=True)
    deep = patches(1)[0].astype(np.uint16) * 256 + 77
    Image.fromarray(deep).save(tmp_path / "in" / "cat" / name)
    words = ["data=torchvision", "data.name=ImageFolder", "data.path=in", *[f"data.transform=[{steps}]"] * bool(steps)]
    [row] = run(tmp_path / "out", *QUICK, *words, "output.format=npy")
    truth = (deep[6:26, 6:26] if steps else deep) / 65535
    assert float(row["psnr"]) == pytest.approx(psnr(truth, np.load("out/restored/recon/cat_a.npy")), abs=1e-3)


def test_a_name_does_not_label_another_prior(own, tmp_path, capsys):
    sweep = ["-m", *own, *SMALL, "prior=mine", "hydra.sweep.dir=sweep"]
    assert main([*sweep, "prior.name=mine,tv,wavelet"]) == 2
    assert "prior.name is wavelet, but prior.object is the prior tv" in capsys.readouterr().err
    assert main([*sweep, "prior.name=one,two"]) == 0
    table = rows(tmp_path / "sweep", "comparison.csv")
    assert "prior.name" not in table[0]
    assert [(row["run"], row["note"]) for row in table] == [("0", ""), ("1", "same result as row 1")]
    assert "prior tv</h1>" in (tmp_path / "sweep" / "0" / "report.html").read_text()


def test_a_key_labels_only_what_it_can_affect(tmp_path):
    words = "prior=wavelet,tgv", "prior.name=tv", "baselines=[tv]", "baseline_options.tv.weight=0.1,0.2"
    assert main(["-m", *SMALL, *words, "hydra.sweep.dir=sweep"]) == 0
    table = rows(tmp_path / "sweep", "comparison.csv")
    assert "prior" not in table[0]
    assert [row["baseline_options.tv.weight"] for row in table] == ["", "", "", "", "0.1", "0.2"]


def test_an_edited_module_is_noticed_and_can_be_redone(own, tmp_path, capsys):
    words = *own, *SMALL, "prior=mine"
    assert run(tmp_path / "a", *words) == run(tmp_path / "a", *words)
    run(tmp_path / "b", *words)
    (tmp_path / "own" / "my_choice.py").write_text("from recon.priors import Wavelet as KIND\n")
    assert run(tmp_path / "a", *words, status=2)[0]["prior"] == "tv"
    assert re.search("the module my_choice has changed.*--redo", capsys.readouterr().err)
    (tmp_path / "a" / "notes.txt").write_text("mine")
    assert run(tmp_path / "a", *words, "--redo", "prior.weight=-1", status=2)[0]["prior"] == "tv"
    assert run(tmp_path / "a", *words, "--redo")[0]["prior"] == "wavelet"
    assert (tmp_path / "a" / "notes.txt").exists()

    capsys.readouterr()
    assert compare_main(["a", "b"]) == 0
    assert capsys.readouterr().out.startswith("code.my_choice")
    assert compare_main(["a"]) == 0
    assert not list(tmp_path.rglob("comparison.*"))


def test_a_value_is_added_to_a_finished_sweep(tmp_path, capsys):
    for weights in ("0.02,0.2", "0.01,0.02,0.06,0.2"):
        assert main(["-m", *SMALL, "prior=tv", f"prior.weight={weights}", "hydra.sweep.dir=sweep"]) == 0
    assert capsys.readouterr().out.count("Kept 1 finished image") == 2
    assert [rows(tmp_path / "sweep" / job)[0]["weight"] for job in "0123"] == ["0.02", "0.2", "0.01", "0.06"]
    table = {row["prior.weight"]: float(row["psnr"]) for row in rows(tmp_path / "sweep", "comparison.csv")}
    assert table["0.06"] == summary(tmp_path / "sweep" / "3")["methods"]["recon"]["psnr"]


@pytest.mark.parametrize(
    ("text", "words", "kind"),
    [
        ("data: {path: photos}", "", "folder"),
        ("data.path: photos", "", "folder"),
        ("data: {kind: degraded, path: photos}", "", "degraded"),
        ("data: degraded\ndata.path: photos", "", "degraded"),
        ("data: {path: photos, truth: photos}", "", "paired"),
        ("data: {kind: folder, path: photos}", "data=degraded", "degraded"),
        ("data: {images: [camera]}", "data.path=photos", "folder"),
    ],
)
def test_a_path_is_enough(text, words, kind, tmp_path, capsys):
    make_folder(tmp_path / "photos", ["a.png"])
    (tmp_path / "mine.yaml").write_text(text)
    data = shown(capsys, "mine.yaml", *words.split())["data"]
    assert (data["kind"], data["path"], data["images"]) == (kind, str(tmp_path / "photos"), None)


def test_dotted_keys_and_the_command_lines_choice(tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text("task: deblur\ntask.psf: disk:2\nprior.strength: 2\nprior: {name: tgv}\n")
    config = shown(capsys, "mine.yaml", "prior=tv")
    assert (config["task"]["name"], config["task"]["psf"]) == ("deblur", "disk:2")
    assert (config["prior"]["name"], config["prior"]["strength"]) == ("tv", 2)
    (tmp_path / "mine.yaml").write_text("prior.name: tv\nprior: {name: tgv}\n")
    assert main(["mine.yaml", "--show"]) == 2
    assert "sets prior.name twice" in capsys.readouterr().err


@pytest.mark.parametrize("key", ["degradation.sigma", "task.sigma"])
def test_a_level_in_grey_values_gets_a_note(key, tmp_path, capsys):
    run(tmp_path / "out", *SMALL, "prior=tv", f"{key}=25", "solver.max_iter=2")
    assert re.search(r"note: \S*sigma=25 is ", capsys.readouterr().err)


def test_the_report_states_the_blur_and_the_noise(tmp_path):
    [row] = run(tmp_path / "out", *SMALL, "prior=tv", "task=deblur", "task.psf=disk:2", "degradation.sigma=0.02")
    header = (tmp_path / "out" / "report.html").read_text().partition("<h2>")[0]
    for part in ("PSF disk:2", "gaussian (sigma 0.02)", f"noise level {float(row['sigma']):.3g}, estimated"):
        assert part in header


def test_a_factor_larger_than_the_image(tmp_path):
    [row] = run(tmp_path / "out", *SMALL, "prior=tv", "task=super_resolve", "task.factor=30", status=1)
    assert "the factor 30 is larger than the image" in row["message"]
