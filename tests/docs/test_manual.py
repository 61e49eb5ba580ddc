"""The code of the README, the manual and the docstrings runs as it stands."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import recon
from recon.tasks.options.tasks import TASKS
from tests.app.run.helpers import run
from tests.docs import stand_ins
from tests.docs.pages import PAGES, ROOT, blocks, run_page, run_script

# These two pages are run by tests/app/run/test_pivot.py and tests/tasks/test_scans.py, which check their results.
RUN_ELSEWHERE = ("experiments.md", "scans.md")
WITH_CODE = [page for page in PAGES if {"python", "sh"} & {language for language, _ in blocks(page)}]
DOCUMENTED = [
    *(getattr(recon, task.function) for task in TASKS.values()),
    *(recon.estimate_noise, recon.estimate_psf, recon.Problem),
    *(getattr(module, name) for module in (recon.operators, recon.functions) for name in module.__all__),
]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in WITH_CODE if p.name not in RUN_ELSEWHERE], ids=lambda page: page.name)
def test_a_page(page):
    if page.name != "tutorial.md":  # it needs no data
        stand_ins.pictures(), stand_ins.instruments(), stand_ins.datasets()
    run_page(page, stand_ins.quickly)


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda script: script.name)
def test_an_example_draws_the_picture_that_the_manual_shows(script):
    run_script(script)
    (picture,) = Path().glob(f"{script.stem}.*")
    page = (script.parent / "index.md").read_text(encoding="utf-8")
    assert (script.parent / picture).exists() and f"({picture})" in page and f"({script.name})" in page


@pytest.mark.parametrize("member", DOCUMENTED, ids=lambda member: member.__name__)
def test_a_docstring_names_each_parameter_and_its_example_runs(member):
    text, parameters = inspect.getdoc(member), inspect.signature(member).parameters
    assert set(parameters) - {"options"} <= set(re.findall(r"(?m)^    (\w+):", text))
    example = doctest.DocTestParser().get_doctest(text, {}, member.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_the_demonstration_reaches_one_solution_with_and_without_blocks(tmp_path):
    whole, in_blocks, default, *peers = run(tmp_path / "out", "experiment=demo", "data.crop=64")
    assert float(whole["psnr"]) == pytest.approx(float(in_blocks["psnr"]), abs=0.05)
    assert 1 < int(whole["iterations"]) < int(in_blocks["iterations"])
    assert min(float(whole["psnr"]), float(default["psnr"])) > max(float(peer["psnr"]) for peer in peers)


def test_the_citation_and_the_package_have_one_version():
    assert OmegaConf.load(ROOT / "CITATION.cff").version == recon.__version__
