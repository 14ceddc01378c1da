"""Running a page of the manual, whose ```text blocks hold what a block right before them prints.

`python -m tests.manual` writes those blocks and the pictures anew.
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path

import matplotlib
from click.testing import CliRunner

import xpanel as xp
from xpanel.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_OUTPUT = [page for page in PAGES if "```\n\n```text\n" in page.read_text("utf-8")]
_BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


def rendered(page):
    """The page with its present output. It runs in the working folder."""
    names, printed = {}, ""

    def run(block):
        nonlocal printed
        language, code = block.groups()
        if language == "text" and block.string[: block.start()].endswith("```\n\n"):
            return f"```text\n{printed}```"
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            elif language == "toml":  # its first line names the file
                Path(code.split()[1]).write_text(code)
            elif code.startswith("xpanel run"):
                done = CliRunner().invoke(main, shlex.split(code)[1:])
                assert done.exit_code == 0, done.output
        printed = "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
        return block[0]

    with warnings.catch_warnings(action="ignore", category=xp.PanelWarning):  # they are notes too
        return _BLOCK.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in WITH_OUTPUT:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(rendered(page), "utf-8")
            for picture in Path().glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "pictures")
