import subprocess
import sys

import pytest
import yaml

from recon.app.run import compare_main, main
from recon.app.run.results.compare import plot
from recon.app.run.results.tables import as_csv, as_latex, as_markdown
from tests.app.run.helpers import make_folder, rows, run, summary

SWEEP = ["-m", "prior=tv,wavelet", "prior.weight=0.02,0.06,0.2"]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    root = tmp_path_factory.mktemp("sweep")
    make_folder(root / "in", ["a.png", "b.png"])
    words = ["data=folder", f"data.path={root / 'in'}", "baselines=[tv]", "output.gallery=0"]
    assert main([*SWEEP, *words, f"hydra.sweep.dir={root / 'serial'}"]) == 0
    return root, words


def untimed(folder):
    return [{**row, "seconds": None} for row in rows(folder, "comparison.csv")]


def test_a_sweep_gives_one_table(swept, tmp_path):
    root, words = swept
    table = rows(root / "serial", "comparison.csv")
    expected = [(prior, weight, "recon") for prior in ("tv", "wavelet") for weight in ("0.02", "0.06", "0.2")]
    assert [(row["prior"], row["prior.weight"], row["method"]) for row in table] == [*expected, ("", "", "skimage_tv")]
    run(tmp_path, *words, "prior=wavelet", "prior.weight=0.06")
    assert float(table[4]["psnr"]) == summary(tmp_path)["methods"]["recon"]["psnr"]
    for name in ("comparison.md", "comparison.tex"):
        assert all(f"{float(row['psnr']):.2f}" in (root / "serial" / name).read_text() for row in table)


def test_the_joblib_launcher_gives_the_same_figures(swept):
    root, words = swept
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=joblib"]
    subprocess.run([sys.executable, "-m", "recon", "run", *SWEEP, *words, *launcher], cwd=root, check=True)
    assert untimed(root / "joblib") == untimed(root / "serial")


def test_compare_takes_separate_runs(swept, tmp_path, capsys):
    root, _ = swept
    folders = [str(root / "serial" / job) for job in "03"]
    assert compare_main([*folders, "-o", str(tmp_path), "--metric", "ssim"]) == 0
    assert [row["prior"] for row in rows(tmp_path, "comparison.csv")] == ["tv", "wavelet", ""]
    assert (tmp_path / "comparison.pdf").read_bytes().startswith(b"%PDF")
    assert compare_main([*folders, "--x", "prior.wieght"]) == compare_main([str(tmp_path)]) == 2
    misspelt, empty = capsys.readouterr().err.splitlines()
    assert "did you mean 'prior.weight'" in misspelt
    assert "there is no run" in empty


def test_the_plot_has_a_curve_for_each_prior_against_the_weight():
    points = [("tv", 0.2, 25.0), ("tv", 0.1, 27.0), ("tgv", 0.1, 28.0), ("tgv", 0.2, 26.0)]
    table = [{"prior": prior, "weight": weight, "method": "recon", "psnr": value} for prior, weight, value in points]
    [panel] = plot(table, ["prior", "weight"], "psnr", None).axes
    assert [line.get_xydata().tolist() for line in panel.lines] == [[[0.1, 27], [0.2, 25]], [[0.1, 28], [0.2, 26]]]


def test_names_stay_text_in_every_table():
    def body(render, name, line):
        return render([{"image": name, "psnr": -1.5}], ["image", "psnr"]).splitlines()[line]

    for name in ("=1+1", "+1", "-1", "@SUM(A1)", " =1"):
        assert body(as_csv, name, 1) == f"'{name},-1.5"
    assert body(as_csv, "a;=1", 1) == "a;'=1,-1.5"
    assert body(as_csv, "\t=1\udcff", 1) == r"\t=1\udcff,-1.5"
    assert body(as_latex, r"[a]_\input{b}&5%", 4) == r"{[}a{]}\_\textbackslash{}input\{b\}\&5\% & -1.50 \\"
    assert body(as_markdown, "a|<b>_c_d", 2) == r"| a\|\<b\>\_c_d | -1.50 |"


def test_each_job_of_a_sweep_resolves_its_own_references(tmp_path, capsys):
    for name in ("a", "b"):
        make_folder(tmp_path / name, ["1.png"])
    assert main(["-m", f"data.path={tmp_path / 'a'},{tmp_path / 'b'}", "data.truth=${data.path}", "--show"]) == 0
    jobs = [job["data"] for job in yaml.safe_load_all(capsys.readouterr().out)]
    assert [job["truth"] for job in jobs] == [str(tmp_path / "a"), str(tmp_path / "b")]
