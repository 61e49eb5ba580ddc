import os

import PIL.Image
import pytest

from tests.app.files.scenes import as_integers, contents, kill_when, noisy, photograph, run

NAMES = ["A b.PNG", "b,c=d.tif", "c [1].JPG", "scan", "Ünï 写真.bmp"]


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    for seed, name in enumerate(NAMES):
        picture = PIL.Image.fromarray(as_integers(noisy(photograph(24, 24), seed=seed)))
        picture.save(tmp_path / "in" / name, "PNG" if name == "scan" else None)
    return tmp_path / "in"


def test_a_bad_file_is_listed_and_the_rest_are_restored(source, tmp_path, capsys):
    (source / "notes.txt").write_text("not an image")
    (source / "._A b.PNG").write_text("resource fork")
    (source / "a cut.png").write_bytes((source / NAMES[0]).read_bytes()[:100])
    assert run("denoise", source, "-o", tmp_path / "out", "--prior", "tv") == 1
    assert sorted(os.listdir(tmp_path / "out")) == NAMES
    shown = capsys.readouterr()
    assert [shown.out.index(name) for name in NAMES] == sorted(shown.out.index(name) for name in NAMES)
    assert "a cut.png: the file is truncated" in shown.err.splitlines()[-1]


def test_a_rerun_does_only_what_is_missing(source, tmp_path):
    out = tmp_path / "out"
    assert run("denoise", source, "-o", out, "--prior", "tv") == 0
    first, stamp = contents(out), (out / NAMES[0]).stat().st_mtime_ns
    (out / NAMES[1]).unlink()
    assert run("denoise", source, "-o", out, "--prior", "tv") == 0
    assert (contents(out), (out / NAMES[0]).stat().st_mtime_ns) == (first, stamp)


def test_a_bad_flag_is_one_error(source, tmp_path, capsys):
    assert run("denoise", source, "-o", tmp_path / "out", "--prior", "best") == 1
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_two_inputs_never_share_an_output(source, tmp_path, capsys):
    (source / "A b.jpg").write_bytes((source / NAMES[2]).read_bytes())
    assert run("denoise", source, "-o", tmp_path / "out", "--format", "tif") == 1
    assert run("denoise", source, source / "scan", "-o", tmp_path / "out") == 1
    assert capsys.readouterr().err.count("would both be written") == 2
    assert not contents(tmp_path / "out")


def test_a_folder_is_not_its_own_output(source):
    before = contents(source)
    assert run("denoise", source, "-o", source, "--format", "npy", "--overwrite") == 1
    assert contents(source) == before


def test_a_killed_job_ends_as_an_undisturbed_one(source, tmp_path):
    for seed in range(30):
        PIL.Image.fromarray(as_integers(noisy(photograph(128, 128), seed=seed))).save(source / f"{seed}.png")
    words = ["denoise", source, "--prior", "tv", "-q", "-o"]
    assert run(*words, tmp_path / "calm") == 0
    out = tmp_path / "killed"
    kill_when(lambda: (out / "1.png").exists(), *words, out)
    assert len(list(out.glob("[!.]*"))) < 35
    assert run(*words, out) == 0
    assert contents(out) == contents(tmp_path / "calm")


def test_what_a_killed_write_left_is_removed(source, tmp_path, monkeypatch):
    def die(*_):
        raise SystemExit

    with monkeypatch.context() as killed, pytest.raises(SystemExit):
        killed.setattr(os, "replace", die)
        killed.setattr("recon.io.atomic._remove", lambda path: None)
        run("denoise", source, "-o", tmp_path / "out", "--weight", 0)
    assert [name[0] for name in os.listdir(tmp_path / "out")] == [".", "."]  # the part that was written, and its lock
    assert run("denoise", source, "-o", tmp_path / "out", "--weight", 0) == 0
    assert sorted(os.listdir(tmp_path / "out")) == NAMES
