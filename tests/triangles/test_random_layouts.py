"""One triangle in random layouts, labels and valuations: its reserve, or a refusal with a cause."""

import csv
import io
import random
import re

import numpy as np
import pandas as pd
import pytest

import microreserve as mr

WORDS = ["One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine", "Ten"]
DAY = pd.Timedelta(days=1)
DAYS = ["%Y-%m-%d", "%d/%m/%Y", "%d %B %Y", "%b %d, %Y", "%Y%m%d", "%d.%m.%Y", "%d-%b-%y"]
CAUSES = "`year_end`|incremental=True|date_format="


def by_hand(rows):
    """Chain Ladder's reserve, from each origin's list of cumulative values."""
    reserve = 0
    for row in rows:
        value = row[-1]
        for step in range(len(row), len(rows[0])):
            older = [each for each in rows if len(each) > step]
            value *= sum(each[step] for each in older) / sum(each[step - 1] for each in older)
        reserve += value - row[-1]
    return reserve


def period_labels(pick, months, first_month):
    """Ways to name the period from `start` to `end`."""
    form = pick(DAYS)
    ways = [lambda start, end: f"{start:{form}}", lambda start, end: f"{end:{form}}"]
    ways += [lambda start, end: f"{end:%b-%y}", lambda start, end: f"{end:%Y-%m}"]
    if months == 12 and first_month == 1:
        ways += [lambda start, end: f"{start.year}"] * 4 + [lambda start, end: f"CY {start.year}"]
    if months == 12 and first_month > 1:
        ways += [lambda start, end: f"{start:%Y}/{end:%y}", lambda start, end: f"FY{end:%y}"]
        ways += [lambda start, end: f"{start:%Y}-{end:%Y}", lambda start, end: f"FY {end:%Y}"]
    if months in (3, 6) and first_month == 1:
        shape = pick(["{y}{p}{n}", "{y}-{p}{n}", "{p}{n} {y}", "{n}{p}{y}"])
        part = pick("QT" if months == 3 else "HS")
        ways += [lambda start, end: shape.format(y=end.year, p=part, n=end.month // months)] * 4
    return pick(ways)


def development_labels(pick, step, first_month, width):
    """Ways to name the development from `start` to `end`, which is an origin's `lag`th from 0."""
    period, form = period_labels(pick, step, first_month), pick(DAYS)
    ways = [
        lambda lag, start, end: f"{lag}{'+' * (lag == width - 1)}",
        lambda lag, start, end: f"{lag + 1}",
        lambda lag, start, end: f"Dev {lag + 1}",
        lambda lag, start, end: f"{step * (lag + 1)}",
        lambda lag, start, end: f"{step * (lag + 1)} months",
        lambda lag, start, end: period(start, end),
        lambda lag, start, end: period(start, end),
        lambda lag, start, end: f"{end:{form}}",
        lambda lag, start, end: f"{end + DAY:%Y-%m-%d}",
        lambda lag, start, end: f"{end - end.weekday() // 2 * DAY:%Y-%m-%d}",
    ]
    if step == 12:
        ways.append(lambda lag, *_: f"{WORDS[lag - 1]} years later" if lag else "At end of year")
    return pick(ways)


def random_file(seed):
    """The text of a file, the options to read it with, and its reserve."""
    rng = random.Random(seed)
    pick = rng.choice
    months, step = pick([(12, 12)] * 5 + [(12, 3), (12, 6), (6, 6), (3, 3), (3, 3), (3, 1), (1, 1)])
    count, stagger = rng.randint(4, 8), months // step
    width = stagger * (count - pick([0, 0, 0, 1]))
    first = pd.Timestamp(rng.randint(1995, 2016), pick([1, 1, 4, 7, 10]) if months == 12 else 1, 1)
    edges = pd.date_range(first, periods=2 * count * stagger + 2, freq=f"{step}MS")
    origin = period_labels(pick, months, first.month)
    development = development_labels(pick, step, first.month, width)
    incremental, layout = pick([False, True]), pick(["long", "long", "down", "down", "across"])
    fill = pick(["", "", "0", "-", "XXX", "n/a", "$ —"])
    number = pick(["{}", "{:,}", "${:,}", "{:.2f}"])
    cells, rows = [], []
    for index in range(count):
        seen = min(width, stagger * (count - index))
        paid = [rng.randint(500, 1500) * 3 * stagger // (lag + stagger) for lag in range(seen)]
        if seen > 2 and rng.random() < 0.3:
            paid[rng.randrange(1, seen)] = 0
        rows.append(np.cumsum(paid).tolist())
        at = stagger * index
        name = origin(edges[at], edges[at + stagger] - DAY)
        for lag, value in enumerate(paid if incremental else rows[-1]):
            label = development(lag, edges[at + lag], edges[at + lag + 1] - DAY)
            cells.append((name, label, number.format(value) if value else pick(["0", "-", ""])))

    kind = "incremental" if incremental else "cumulative"
    options, said = {}, pick(["title", "title", "option", "option", "nowhere"])
    if said == "option":
        options["incremental"] = incremental
    table = [[f"Motor: {kind} payments"], []] if said == "title" else []
    if layout == "long":
        header = pick([("origin", "development", "paid"), ("Accident Year", "Dev", "Amount")])
        table += [header, *rng.sample([x for x in cells if x[2]], sum(bool(x[2]) for x in cells))]
    else:
        values = {(a, b) if layout == "down" else (b, a): value for a, b, value in cells}
        down, across = (list(dict.fromkeys(side)) for side in zip(*values, strict=True))
        down, across = down[:: pick([1, 1, -1])], across[:: pick([1, 1, 1, -1])]
        table.append([pick(["", "Year", "Origin"]), *across])
        table += [[a, *(values.get((a, b), fill) for b in across)] for a in down]
        table += pick([[], [["Total", *["99999"] * len(across)]], [[], ["Source: the ledger"]]])

    back = pick([None, 0, 0, 1])  # origin periods before the last diagonal
    if back is not None:
        options["valuation"] = edges[stagger * (count - back)] - pick([DAY, DAY, 0 * DAY])
        rows = [row[: stagger * (count - back - i)] for i, row in enumerate(rows[: count - back])]
    text = io.StringIO()
    csv.writer(text, delimiter=pick(",,\t")).writerows(table)
    return text.getvalue(), options | {"decimal": "."}, by_hand(rows)


def test_a_random_file_gives_its_reserve_or_a_cause():
    refused = 0
    for seed in range(120):
        text, options, reserve = random_file(seed)
        try:
            triangle = mr.read_triangle(io.StringIO(text), **options)
        except mr.InputError as error:
            assert re.search(CAUSES, str(error)), (seed, error)
            refused += 1
        else:
            assert mr.ChainLadder().fit(triangle).total()["reserve"] == pytest.approx(reserve), seed
    assert refused < 30
