"""Run the code in the README and the docs, and rewrite the output and figures that they show.

Usage: python docs/refresh.py PATH_TO_JANUARY_FILE

A `text` block that directly follows a `python` block is that block's output. The tests run
the pages through `run_page` too.
"""

from __future__ import annotations

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib

from tfhazards_sm.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "datasets" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def run_page(page: Path, folder: Path, january: Path | None) -> str:
    """Run a page's Python and its `tfhazards` commands in a folder; return it with fresh output."""
    shutil.copytree(ROOT / "datasets", folder / "datasets")
    if january is not None:
        shutil.copy(january, folder / "january.txt")
    variables: dict[str, Any] = {}

    def run(block: re.Match[str]) -> str:
        language, code, shown = block.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(compile(code, str(page), "exec"), variables)
            for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
                if line.startswith("tfhazards ") and main(shlex.split(line)[1:]):
                    raise RuntimeError(f"{page.name}: {line} failed")
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        return block[0] if shown is None else f"```{language}\n{code}```\n\n```text\n{output}\n```\n"

    with contextlib.chdir(folder):
        return BLOCK.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    matplotlib.use("Agg")
    for each in PAGES:
        with tempfile.TemporaryDirectory() as scratch:
            text = run_page(each, Path(scratch), Path(sys.argv[1]).resolve())
            each.write_text(text, encoding="utf-8")
            for figure in Path(scratch).glob("*.png"):
                if f"figures/{figure.name}" in text:
                    shutil.copy(figure, ROOT / "docs" / "figures")
