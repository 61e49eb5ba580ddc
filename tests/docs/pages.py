"""Run a page of the manual as its reader would."""

import multiprocessing
import re
import runpy
import shlex
from pathlib import Path

from recon.app import cli

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page):
    """The language and the code of each fenced block."""
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"))


def run_script(path):
    """In a new process, which has imported nothing of recon. It is forked from one that holds torch, to save time."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch"])
    process = context.Process(target=runpy.run_path, args=(str(path),), kwargs={"run_name": "__main__"})
    process.start()
    process.join()
    assert process.exitcode == 0, Path(path).read_text(encoding="utf-8")


def run_page(page, adapted=lambda words: words):
    """In the current folder. A block that starts with ``# file: NAME`` is saved under that name.

    ``adapted`` may change the arguments of a command, or return None to leave it out.
    """
    for language, code in blocks(page):
        if named := re.match(r"# file: (\S+)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            Path("block.py").write_text(code, encoding="utf-8")
            run_script("block.py")
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                program, *words = shlex.split(line, comments=True)
                if program == "recon" and (words := adapted(words)):
                    assert cli.main(words) == 0, line
