"""Every example in a docstring, the README and the docs runs."""

import doctest
import importlib
import pkgutil
import re
import shlex
import textwrap
from pathlib import Path

import numpy as np
import pytest

import terasolve as ts
from terasolve.cli import main

ROOT = Path(__file__).parents[1]
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(ts.__path__, "terasolve.")
]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize(
    "module",
    [m for m in MODULES if ">>>" in Path(m.__file__).read_text()],
    ids=lambda m: m.__name__,
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module, extraglobs={"np": np, "ts": ts})
    assert attempted
    assert not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_examples(page):
    """Python runs, a job file is saved under the last name that the text gave, and commands run."""
    text, names, ran = page.read_text(), {}, 0
    for block in re.finditer(r"```(python|toml|sh)\n(.*?)```", text, re.DOTALL):
        code = textwrap.dedent(block[2])
        if block[1] == "python":
            exec(compile(code, str(page), "exec"), names)
            ran += 1
        elif block[1] == "toml":
            Path(re.findall(r"`(\w+\.toml)`", text[: block.start()])[-1]).write_text(code)
        else:
            for line in re.findall(r"^terasolve (.*)", code, re.MULTILINE):
                with pytest.raises(SystemExit, match=r"^0$"):
                    main(shlex.split(line, comments=True))
    assert ran
