"""The package as a user gets it: installed outside the checkout, and run from another folder."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import data

pytestmark = pytest.mark.install

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = {"recon": "recon", "operators": "operators", "configs": "recon_configs"}
SMALL = ("prior=tv", "data.images=[camera]", "data.crop=48")


def call(*command, cwd):
    # As a user would run it: on all cores, unlike the rest of the suite.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH" and not k.endswith("_NUM_THREADS")}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def lend_compiled_kernels(site):
    """Spare each install a compilation. Numba trusts its cache if the source has the same size and time."""
    for cached in ROOT.glob("recon/kernels/__pycache__/*.nb[ic]"):
        shutil.copy(cached, site / cached.relative_to(ROOT))
    for source in ROOT.glob("recon/kernels/*.py"):
        shutil.copystat(source, site / source.relative_to(ROOT))


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy, so that building leaves nothing in the real one."""
    copy = tmp_path_factory.mktemp("checkout")
    for name in (*PACKAGES, "experiments"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (ROOT / "pyproject.toml", *ROOT.glob("README*"), *ROOT.glob("LICEN*")):
        shutil.copy(path, copy)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"
    for words in (("init", "-q"), ("add", "."), (*identity, "commit", "-qm", "Copy")):
        call("git", *words, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(checkout, tmp_path_factory):
    """Built from the source distribution, which tests that too."""
    output = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", output, checkout, cwd=output)
    return next(output.glob("*.whl"))


def test_the_wheel_has_every_source_file_and_nothing_else(checkout, wheel):
    expected = {
        f"{package}/{path.relative_to(checkout / folder).as_posix()}"
        for folder, package in PACKAGES.items()
        for path in (checkout / folder).rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_all_three_commands_run_from_another_folder(source, checkout, wheel, tmp_path):
    home, work = tmp_path / "venv", tmp_path / "work"
    venv.create(home, symlinks=os.name == "posix")
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    python, recon = Path(paths["scripts"], "python"), Path(paths["scripts"], "recon")
    # A plain path lends the dependencies but not the editable install, whose own .pth file is not read through it.
    Path(paths["purelib"], "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    (work / "configs").mkdir(parents=True)  # users have a folder of this name too
    target = wheel if source == "wheel" else f"git+{checkout.as_uri()}"
    options = "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--no-cache-dir"
    call(python, "-m", "pip", "install", *options, target, cwd=work)
    lend_compiled_kernels(Path(paths["purelib"]))
    where = (
        "import recon; from recon.app.run.config.sources import shipped_folder; print(recon.__file__, shipped_folder())"
    )
    assert call(python, "-c", where, cwd=work).count(home.name + os.sep) == 2

    clean = data.camera()[200:248, 200:248]
    noisy = (clean + np.random.default_rng(0).normal(0, 15, clean.shape)).clip(0, 255).astype(np.uint8)
    Image.fromarray(noisy).save(work / "in.png")
    call(recon, "denoise", "in.png", "-o", "denoised.png", "--prior", "tv", cwd=work)
    call(recon, "deblur", "in.png", "--psf", "gaussian:0.5", "-o", "deblurred.png", "--prior", "tv", cwd=work)
    for name in ("denoised.png", "deblurred.png"):
        assert np.std(np.array(Image.open(work / name), float) - clean) < np.std(noisy.astype(float) - clean)
    assert "PSNR" in call(recon, "run", *SMALL, "hydra.run.dir=out", cwd=work)
    assert (work / "out" / "report.html").is_file()

    # In the checkout's root, `recon` is the installed package and `python -m recon` is the checkout's.
    for command in ([recon], [python, "-m", "recon"]) if source == "wheel" else ():
        assert "name: inpaint" in call(*command, "run", "experiment=inpaint", "--show", cwd=checkout)
