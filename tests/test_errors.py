import ast
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

from microreserve.cli import main
from microreserve.data.files.columns import find_columns
from microreserve.errors import InputError, command_wording, setting
from microreserve.parallel import map_jobs

SOURCE = Path(__file__).parents[1] / "src" / "microreserve"


@pytest.mark.parametrize(
    ("arguments", "python", "command"),
    [
        (("count", False), "count=False", "--count none"),
        (("claim_id", "File No"), 'claim_id="File No"', '--claim-id "File No"'),
        (("horizon", 30), "horizon=30", "--horizon 30"),
        (("since", pd.Timestamp("2020-01-01")), 'since="2020-01-01"', "--since 2020-01-01"),
    ],
)
def test_a_setting_is_named_as_its_user_would_write_it(arguments, python, command):
    with command_wording():
        assert setting(*arguments) == command
    assert setting(*arguments) == python


def test_workers_keep_the_wording():
    with command_wording():
        assert map_jobs(setting, ["year_end", "by"], jobs=2) == ["--year-end", "--by"]


def test_unknown_columns_are_reported_together_also_from_a_worker():
    with pytest.raises(InputError, match=r'"agee"\. Did you mean "age"\? .*"x"') as caught:
        find_columns(pd.DataFrame(columns=["age", "zone"]), ["agee", "Zone", "x"])
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_help_leaves_out_what_does_not_apply(capsys):
    with pytest.raises(SystemExit):
        main(["cluster", "--help"])
    shown = capsys.readouterr().out
    assert "--starts" in shown and "--hidden" not in shown


def test_no_message_that_python_shows_names_an_option():
    """Only cli/ and report/ speak to the command's user alone; the rest use `setting`."""
    found = []
    for path in SOURCE.rglob("*.py"):
        if path.relative_to(SOURCE).parts[0] not in ("cli", "report", "errors.py"):
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            calls = [x for x in nodes if isinstance(x, ast.Call)]
            chosen = [x for x in calls if getattr(x.func, "id", "") in ("setting", "worded")]
            allowed = {part for call in chosen for part in ast.walk(call)}
            texts = [x for x in nodes if isinstance(x, ast.Constant) and x not in allowed]
            found += [f"{path}:{x.lineno}" for x in texts if re.search("--[a-z]", str(x.value))]
    assert not found
