import re
import sys
from pathlib import Path
from types import ModuleType
from unittest import mock

import pytest

from microreserve.cli.commands import COMMANDS, command
from microreserve.cli.config import Flag
from microreserve.families import FAMILIES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each([page for page in PAGES if "```python" in page.read_text("utf-8")])
def test_the_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    blocks = [block for block in BLOCK.finditer(text) if block[1] == "python"]
    assert len(blocks) == text.count("```python"), "a block is indented or not closed"
    module = ModuleType("example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(FAMILIES):  # a page may add a family
        for block in blocks:
            # Blank lines in front make a traceback name the line of the page.
            source = "\n" * text.count("\n", 0, block.start(2)) + block[2]
            exec(compile(source, page, "exec"), vars(module))


@each(PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert not [target for target in targets if not (page.parent / target).exists()]


@each(PAGES)
def test_commands_have_the_options_shown(page):
    text = page.read_text("utf-8").replace("\\\n", " ")
    for name, rest in re.findall(rf"microreserve ({'|'.join(COMMANDS)}) ([^\n`|#]*)", text):
        known = {flag.name for _, flag in command(name).Config.markers(Flag)}
        shown = set(re.findall(r"(?<!\S)--[\w-]+", rest))
        assert shown <= known | {"--config", "--set", "--debug", "--help"}
