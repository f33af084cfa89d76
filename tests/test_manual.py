"""The manual's commands and snippets run, page by page, and its generated pages are those of the code.

They run at a small size, or word for word with `PGD_FULL_SIZE=1`.
"""

import os
import re
import runpy
import shlex
import shutil
import sys
from importlib import import_module
from pathlib import Path

import pytest
from helpers import ROOT, SMALL, words

import pgd
from tools import reference

PAGES = [ROOT / "README.md", ROOT / "docs/tutorial.md", *sorted(ROOT.glob("docs/how-to/*.md"))]
BLOCK = re.compile(r"(?:<!-- (not run|file): (.+?) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)
SMALL_EXAMPLES = {"plate_with_hole": words("--cases", 60, "--spacing", 0.01, "--minutes", 0.02)}
FULL_SIZE = bool(os.environ.get("PGD_FULL_SIZE"))


def shrunk(module, options):
    if "--samples" in options:
        position = options.index("--samples") + 1
        options[position] = "40" if int(options[position]) > 20 else "1"
        options += words("--resolution", 16) * ("--resolution" in options)
    if "data/turbulence.h5" in options and module == "pgd.predict":
        options += words("--steps", 2, "--windows", 1, "--window_steps", 1, "--draws", 1, "--krylov", 1, "--lead", 0)
    return options + words("--trainer.max_steps", 3, *SMALL) * (module == "pgd.train")


def run_command(line, monkeypatch):
    program, *rest = shlex.split(line, comments=True)
    assert program == "python", f"Mark `{line}` as not run, and say why."
    if rest[0] == "-m":
        module, options = rest[1], rest[2:]
        main = import_module(f"{module}.__main__" if module == "data_gen" else module).main
        main(options if FULL_SIZE else shrunk(module, options))
    else:
        monkeypatch.setattr(sys, "argv", rest if FULL_SIZE else rest + SMALL_EXAMPLES.get(Path(rest[0]).stem, []))
        runpy.run_path(rest[0], run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch, request):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    if not FULL_SIZE:
        request.getfixturevalue("blank_panels")
        for module in ("fitting", "dynamics"):
            monkeypatch.setattr(f"pgd.geostat.covariance.{module}.ITERATIONS", 2)
    names, ran = {}, []
    for mark, argument, language, text in BLOCK.findall(page.read_text()):
        if mark == "file":
            Path(argument).write_text(text)
        elif not mark and language == "python":
            exec(text, names)
        elif not mark and language in ("bash", "sh"):
            for line in filter(str.strip, text.replace("\\\n", " ").splitlines()):
                run_command(line, monkeypatch)
                ran.append(line)
    for line in ran:
        for out in re.findall(r"--out (\S+)", line):
            assert Path(out).exists(), line


@pytest.mark.parametrize("name", reference.PAGES)
def test_a_generated_page_is_current(name):
    assert (reference.FOLDER / name).read_text() == reference.PAGES[name](), "Run `make docs`."


def test_the_manual_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/usage.md").read_text()))
    assert set(pgd.__all__) <= listed
