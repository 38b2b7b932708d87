import pickle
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
