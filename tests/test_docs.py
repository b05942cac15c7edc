"""The manual's examples run, and its links and names are right."""

import contextlib
import io
import re
from pathlib import Path

import pytest

import cirq_eigenphase as ce

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_run_and_print_what_they_show(page, tmp_path, monkeypatch):
    """A `text` block straight after a `python` block is its exact output."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in re.findall(
        r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", page.read_text(), re.DOTALL
    ):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), names)
        assert not shown or printed.getvalue().strip() == shown.strip()


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_every_public_name_loads_and_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in ce.__all__:
        assert getattr(ce, name) is not None
        assert re.search(rf"`{name}\b", reference), name
