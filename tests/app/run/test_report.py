import base64
import io
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from tests.app.run.helpers import make_folder, rows, run, summary

MARKUP = "<img src=x onerror=document.title=1> $\\b$ & é.png" if os.name == "posix" else "$b$ & é.png"
# Not getrusage, whose peak a child inherits from the test process.
MEASURED = """\
import re, sys
from recon.app.run import main
assert main(sys.argv[1:]) == 0
print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    make_folder(root / "in", [MARKUP, "=1+1.png"], side=64)
    run(root / "out", "prior=tv", "data=folder", f"data.path={root / 'in'}", "baselines=[wavelet]")
    return root / "out"


def test_names_are_escaped_in_the_files_of_a_run(folder):
    assert "<img src=x" not in (folder / "report.html").read_text(encoding="utf-8")
    assert {row["image"] for row in rows(folder)} == {MARKUP, "'=1+1.png"}


@pytest.mark.browser
def test_the_report_in_chromium(folder, tmp_path):
    from playwright.sync_api import sync_playwright

    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        (pytest.fail if os.environ.get("RECON_REQUIRE_BROWSER") == "1" else pytest.skip)("Chromium is not on PATH")
    alone = tmp_path / "report.html"
    shutil.copy(folder / "report.html", alone)

    def grey(content):
        return np.array(Image.open(io.BytesIO(content)).convert("L").resize((64, 64), Image.Resampling.NEAREST), float)

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(alone.as_uri())

        assert f"{summary(folder)['methods']['recon']['psnr']:.2f}" in page.inner_text("#summary")
        assert MARKUP in page.locator("h3").all_inner_texts()
        assert page.locator(".zooms img").count() == 2 * 4
        assert page.locator("#convergence").is_visible()
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")

        slider = page.locator(".slider").first
        slider.scroll_into_view_if_needed()
        sources = {name: slider.locator(f".{name}").get_attribute("src") for name in ("before", "after")}
        layers = {name: grey(base64.b64decode(source.partition(",")[2])) for name, source in sources.items()}
        box = slider.bounding_box()
        for share, expected in ((0.95, "before"), (0.05, "after")):
            page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
            page.mouse.down()
            page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2)
            page.mouse.up()
            seen = grey(slider.screenshot())
            differences = {name: np.abs(seen - layer)[:, 10:-10].mean() for name, layer in layers.items()}
            assert differences[expected] < 2 < 10 < max(differences.values())
        assert not errors
        assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_memory_and_report_size_are_flat_from_100_to_1000_images(tmp_path):
    make_folder(tmp_path / "in", [f"{number:04d}.png" for number in range(1000)], side=64)
    peaks, sizes = [], []
    for count in (100, 1000):
        words = ["prior=tv", "solver.max_iter=4", "data=folder", "data.path=in", f"data.limit={count}"]
        command = [sys.executable, "-c", MEASURED, *words, f"hydra.run.dir=out{count}"]
        printed = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout
        assert len(rows(tmp_path / f"out{count}")) == count
        peaks.append(int(printed.split()[-1]))
        sizes.append((tmp_path / f"out{count}" / "report.html").stat().st_size)
    print(f"peak bytes {peaks}, report bytes {sizes}")
    # Keeping just one float32 copy of each image would add 15 MB.
    assert peaks[1] - peaks[0] < 8e6
    assert sizes[1] < 1.2 * sizes[0]
