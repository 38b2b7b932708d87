import base64
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

from microreserve.report import Bullets, Heading, Headline, Plot, Run, Stat, Table, Text, write_run
from microreserve.report.style import new_figure

LABELS = [
    "=1+1",
    "<b>x</b>",
    "[red]",
    "$x$",
    r"$\frac$",
    "<script>alert(1)</script>",
    "{{ 7*7 }}",
    "東京",
]


@pytest.fixture
def page(tmp_path):
    figure, (bars, curves) = new_figure(1, 2)
    bars.barh([*LABELS, "bell\x07"], np.arange(1, 10) * 1e6)
    bars.set(title="$x$ by label", xlabel="<b>x</b>")
    days = pd.date_range("2020-01-01", periods=3000)
    curves.scatter(days, np.exp(np.random.default_rng(0).normal(5, 2, 3000)), s=3, label="$y$")
    curves.set(yscale="log", title="Amounts")
    curves.legend()
    table = pd.DataFrame({"label": LABELS, "<b>n</b>": np.linspace(-5, 12345.678, 8), "year": 2024})
    blocks = [
        Headline(
            [Stat("IBNR count", 812.44, "90% range 760 to 870"), Stat(LABELS[1], 4_059_871.2)]
        ),
        Heading(LABELS[1]),
        Text(LABELS[5]),
        Plot(figure, '"><b>caption</b>'),
        Heading("Tables"),
        Table(table, "A caption.", total=True),
        Table(pd.DataFrame(np.ones((300, 40)) / 3)),
        Bullets(LABELS),
    ]
    run = Run("<b>title</b>", "Valued at 2024-12-31", page=blocks, warnings=["<b>warned</b>"])
    write_run(run, tmp_path, "")
    return tmp_path / "report.html"


def test_labels_stay_text_in_a_browser_even_a_narrow_one(page, browser):
    text = browser(page, width=500)
    for expected in [*LABELS, "<b>title</b>", "812.4", "4,059,871", "12,346", "100 more rows"]:
        assert expected in text
    assert text.index("812.4") < text.index("<b>warned</b>") < text.index("Tables")


def test_labels_stay_text_in_plots_and_matplotlib_is_left_as_it_was(page):
    image = base64.b64decode(re.search(r'base64,([^"]+)"', page.read_text("utf-8"))[1])
    texts = {each.text for each in ElementTree.fromstring(image).iterfind(".//{*}text")}
    assert {*LABELS, "$x$ by label", "$y$", r"bell\x07", "1,000", "4m"} <= texts
    assert matplotlib.rcParams["text.parse_math"] and not matplotlib.rcParams["axes.grid"]
