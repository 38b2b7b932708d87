import json
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType
from unittest import mock

import pytest

from microreserve.cli import main
from microreserve.cli.commands import COMMANDS, command
from microreserve.cli.config import Flag
from microreserve.families import FAMILIES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def run_python(block, page, names):
    # Blank lines in front make a traceback name the line of the page.
    source = "\n" * block.string.count("\n", 0, block.start(2)) + block[2]
    exec(compile(source, page, "exec"), names)


@each([page for page in PAGES if "```python" in page.read_text("utf-8") and page != TUTORIAL])
def test_the_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    blocks = [block for block in BLOCK.finditer(text) if block[1] == "python"]
    assert len(blocks) == text.count("```python"), "a block is indented or not closed"
    module = ModuleType("example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(FAMILIES):  # a page may add a family
        for block in blocks:
            run_python(block, page, vars(module))


def test_the_tutorial_runs_on_a_small_book(tmp_path, monkeypatch, capsys):
    text = TUTORIAL.read_text("utf-8")
    assert text.count("claims=5000, years=8") == 1
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.finditer(text.replace("claims=5000, years=8", "claims=500, years=6")):
        if block[1] == "python":
            run_python(block, TUTORIAL, names)
        elif block[1] == "yaml":
            quick = "no_network: true\nfamily: weibull\nseverity: lognormal\n"
            Path("motor.yaml").write_text(block[2] + quick)
        elif block[1] == "sh":
            with pytest.raises(SystemExit) as stopped:
                main(shlex.split(block[2].replace("\\\n", " "))[1:])
            assert stopped.value.code == 0, capsys.readouterr().err
    report = Path("2024-12/report.html").read_text("utf-8")
    sections = re.findall(r"\*([A-Z][\w ]+)\*", text)
    assert sections and not [name for name in sections if f">{name}<" not in report]
    higher = json.loads(Path("higher-inflation/summary.json").read_text())
    assert higher["reserve"] > names["summary"]["reserve"]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_listed(name):
    listed = set(re.findall(r"--[\w-]+", (ROOT / "docs" / "commands.md").read_text("utf-8")))
    assert {flag.name for _, flag in command(name).Config.markers(Flag) if flag.name} <= listed


def test_every_page_is_in_the_index():
    index = (ROOT / "docs" / "README.md").read_text("utf-8")
    assert not [p.name for p in PAGES if p.name != "README.md" and f"({p.name})" not in index]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    for file, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)", prose):
        target = page.parent / (file or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{target.name} has no #{anchor}"


@each(PAGES)
def test_commands_have_the_options_shown(page):
    text = page.read_text("utf-8").replace("\\\n", " ")
    for name, rest in re.findall(rf"microreserve ({'|'.join(COMMANDS)}) ([^\n`|#]*)", text):
        known = {flag.name for _, flag in command(name).Config.markers(Flag)}
        shown = set(re.findall(r"(?<!\S)--[\w-]+", rest))
        assert shown <= known | {"--config", "--set", "--debug", "--help"}
