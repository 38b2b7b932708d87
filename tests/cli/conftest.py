import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

from microreserve.cli import main

# Reports may run no script, so a page around the report measures it.
PROBE = """<!doctype html><body style="margin:0"><pre hidden></pre>
<iframe src="{url}" style="border:0;width:{width}px;height:6000px" onload="
  const page = this.contentDocument;
  document.querySelector('pre').textContent = JSON.stringify({{
    text: page.body.innerText,
    tags: [...new Set([...page.querySelectorAll('*')].map(each => each.localName))],
    images: [...page.images].map(each => each.naturalWidth),
    links: [...page.querySelectorAll('[src],[href]')].map(
      each => (each.getAttribute('src') ?? each.getAttribute('href')).slice(0, 40)),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth}})"></iframe>"""


@dataclass
class Result:
    status: int
    stdout: str
    stderr: str
    out: Path

    @property
    def summary(self):
        assert self.status == 0, self.stderr
        return json.loads((self.out / "summary.json").read_text())

    def table(self, name, **options):
        assert self.status == 0, self.stderr
        return pd.read_csv(self.out / f"{name}.csv", **options)


@pytest.fixture
def cli(tmp_path, capsys):
    """Run a command in this process, with its results in `out` under the test's folder."""

    def run(*arguments, out="out"):
        with pytest.raises(SystemExit) as stopped:
            main([*map(str, arguments), "--out", str(tmp_path / out)])
        return Result(stopped.value.code, *capsys.readouterr(), tmp_path / out)

    return run


@pytest.fixture
def browser(tmp_path_factory):
    """Open a page in Chromium and give its visible text.

    The page must be whole in itself, with every image drawn, no script and no sideways scrolling.
    """
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not on the PATH")

    def visit(page, *, width=1100, screenshot=None):
        folder = tmp_path_factory.mktemp("browser")
        probe = folder / "probe.html"
        probe.write_text(PROBE.format(url=Path(page).resolve().as_uri(), width=width))
        flags = (
            "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom "
            "--disable-background-networking --disable-component-update "
            f"--allow-file-access-from-files --window-size={width},3000"
        ).split()
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        flags += [f"--screenshot={screenshot}"] * bool(screenshot)
        command = [program, *flags, f"--user-data-dir={folder / 'profile'}", probe.as_uri()]
        shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
        seen = json.loads(html.unescape(re.search("<pre[^>]*>(.*?)</pre>", shown, re.DOTALL)[1]))
        assert all(seen["images"]) and seen["overflow"] == 0
        assert all(link.startswith(("data:", "#")) for link in seen["links"])
        assert not {"script", "iframe", "b"} & set(seen["tags"])
        return seen["text"]

    return visit
