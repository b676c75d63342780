"""Every code block of the manual and every docstring example runs."""

import doctest
import importlib
import re
import textwrap
from pathlib import Path

import pytest
import torch

import torchqmc as qmc

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run -->\n)?( *)```python\n(.*?)^\2```", re.DOTALL | re.MULTILINE)


def blocks(page):
    """The page's code, each block padded so that a traceback gives the page's line numbers."""
    text = page.read_text()
    return [
        (bool(match[1]), "\n" * text.count("\n", 0, match.start(3)) + textwrap.dedent(match[3]))
        for match in BLOCK.finditer(text)
    ]


def modules_with_examples():
    for path in sorted(Path(qmc.__file__).parent.rglob("*.py")):
        if ">>> " in path.read_text():
            parts = path.relative_to(Path(qmc.__file__).parents[1]).with_suffix("").parts
            yield ".".join(parts).removesuffix(".__init__")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    torch.manual_seed(0)
    yield
    assert torch.get_default_dtype() == torch.float32


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    namespace = {"__name__": "page"}
    for skipped, source in blocks(page):
        code = compile(source, str(page), "exec")
        if not skipped:
            exec(code, namespace)


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(name), extraglobs={"qmc": qmc, "torch": torch})
    assert result.attempted
    assert not result.failed
