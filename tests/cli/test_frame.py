import subprocess
import sys
import warnings
from dataclasses import dataclass
from typing import Literal

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from microreserve.cli import main, simulate
from microreserve.cli.commands import COMMANDS
from microreserve.cli.config import argument, option
from microreserve.cli.options import Featuring, Forecasting, ReadingClaims
from microreserve.cli.sections import family_section, make
from microreserve.cli.settings import Settings, read_settings, to_yaml
from microreserve.errors import FitError, InputError, MicroreserveWarning
from microreserve.report import Run


class Config(Featuring, Forecasting, ReadingClaims):
    """Has every kind of key."""

    name: str = argument("NAME", "", "none")
    hidden: tuple[int, ...] = option((), "--hidden", "16,8", "")
    family: Settings = family_section("gamma", options=True)


@pytest.fixture
def echo(cli, monkeypatch, tmp_path):
    """Run a command that does nothing but write its config."""
    monkeypatch.setattr(simulate, "Config", Config)
    monkeypatch.setattr(simulate, "run", lambda config: Run(""))
    monkeypatch.chdir(tmp_path)
    return lambda *arguments, **options: cli("simulate", *arguments, **options)


def config_of(result):
    assert result.status == 0, result.stderr
    return yaml.safe_load((result.out / "config.yaml").read_text("utf-8"))


def test_options_beat_the_file_and_set_beats_both(echo, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "p.csv").touch()
    (tmp_path / "sub" / "c.yaml").write_text(
        "format: 1\nseed: 1\nlevel: 0.5\ngrain: month\npolicies: p.csv\nfamily: lognormal\n"
        "features: [NO, on, 007, 2020, 12:30]\nvaluation: 2024-06-30\nyear_end: March\n"
    )
    options = "--seed 2 --level 0.6 --set level=7e-1 --hidden 16,8 --by a,b --by c --strict"
    first = echo("x", "--config", "sub/c.yaml", *options.split(), "--set", "date_format=%d/%m/%Y")
    config = config_of(first)
    expected = {
        "format": 1,
        "name": "x",
        "seed": 2,
        "level": 0.7,
        "grain": "month",
        "policies": str((tmp_path / "sub" / "p.csv").resolve()),
        "family": {"name": "lognormal"},
        "features": ["NO", "on", "007", "2020", "12:30"],
        "valuation": "2024-06-30",
        "year_end": 3,
        "hidden": [16, 8],
        "by": ["a,b", "c"],
        "strict": True,
        "date_format": "%d/%m/%Y",
    }
    assert {key: config[key] for key in expected} == expected
    assert config_of(echo("--config", first.out / "config.yaml", out="again")) == config
    assert "is an input" in echo("--config", first.out / "config.yaml").stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--set horizn=3", 'Unknown config key "horizn". Did you mean "horizon"?'),
        ("--horizn 3", "--horizon"),
        ("--horizon 0", '--horizon "0": should be greater than or equal to 1.'),
        ("--level 90", '--level "90": should be less than 1.'),
        ("--level nan", "finite"),
        ("--grain week", "'year', 'quarter' or 'month'"),
        ("--valuation 31/12/2024", "year-month-day"),
        ("--valuation 2023-02-29", '--valuation "2023-02-29": day'),
        ("--year-end jnue", 'Did you mean "june"?'),
        ("--hidden 16,x", '--hidden "x": should be a valid integer.'),
        ("--policies polices.csv", 'no such file. Did you mean "policies.csv"?'),
        ("--policies .", "not a file"),
        ("--config none.yaml", "Cannot read the config none.yaml"),
        ("--set seed", "key=value"),
        ("--set by=[a", "--set by, line 1"),
        ("--family gama", 'Did you mean "gamma"?'),
        ("--set family.atoms=3", 'families that take "atoms" are: bdegp.'),
        ("--set limits.rowz=3", 'Did you mean "limits.rows"?'),
        ("--set limits.rows=many", 'limits.rows "many": should be a valid integer.'),
        ("--device cuda:99", "Choose from: cpu"),
        ("--device gpu", "Choose from: cpu"),
    ],
)
def test_a_bad_request_gets_one_message_and_no_folder(echo, tmp_path, arguments, message):
    (tmp_path / "policies.csv").touch()
    result = echo(*arguments.split())
    assert result.status == 2 and message in result.stderr
    assert result.stderr.count("Error") == 1 and not result.out.exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a: &a [x, x]\nb: &b [*a, *a]\nc: [*b, *b]", "line 2: aliases"),
        (b"seed: !!python/object/apply:pathlib.Path.touch [ran]", "line 1: aliases (*) and tags"),
        (b"by: " + b"[" * 40_000, "limits.config_depth"),
        (b"#" * 1_000_001, "limits.config_bytes"),
        (b"seed: 1\nseed: 2", "line 2: each key"),
        (b"? [a]\n: 1", "each key"),
        (b"date_format: %d/%m/%Y", "in quotes"),
        (b"- seed", "is not a config"),
        (b"\x80\x00\xff", "UTF-8"),
        (b"format: 2", "newer"),
        (b"command: reserve", 'is for "microreserve reserve"'),
        (b"seed: " + b"9" * 5000, "--seed"),
    ],
    ids=range(12),
)
def test_a_bad_config_is_refused(echo, tmp_path, content, message):
    (tmp_path / "c.yaml").write_bytes(content)
    result = echo("--config", "c.yaml")
    assert result.status == 2 and message in result.stderr


def test_the_limit_on_a_config_can_be_raised(echo, tmp_path):
    (tmp_path / "c.yaml").write_text("#" * 1_000_001 + "\nseed: 5")
    assert (
        config_of(echo("--config", "c.yaml", "--set", "limits.config_bytes=2000000"))["seed"] == 5
    )


@given(
    st.dictionaries(
        st.sampled_from(["a", "1", "no"]),
        st.lists(
            st.none()
            | st.booleans()
            | st.integers(-(10**20), 10**20)
            | st.floats(allow_nan=False)
            | st.text("01e.-+_:~ =<")
            | st.sampled_from(["1e3", "null", "True", "08", "2024-01-01", "NO"])
        ),
    )
)
def test_settings_read_back_as_written(tmp_path_factory, settings):
    path = tmp_path_factory.getbasetemp() / "round.yaml"
    path.write_text(to_yaml(settings), "utf-8")
    assert read_settings(path) == settings


@dataclass(frozen=True)
class Knobs:
    atoms: int | None = None
    masses: tuple[float, ...] | Literal["auto"] = "auto"


def test_a_section_is_checked_against_its_dataclass():
    assert make(Knobs, {"atoms": "3", "masses": "0,1.5"}, "family") == Knobs(3, (0, 1.5))
    assert make(Knobs, {"masses": 500}, "family").masses == (500,)
    assert make(Knobs, {"masses": "auto"}, "family") == Knobs()
    with pytest.raises(InputError, match=r'Did you mean "family\.atoms"'):
        make(Knobs, {"atom": 1}, "family")
    with pytest.raises(InputError, match=r'family\.atoms "2\.5": should be a valid integer'):
        make(Knobs, {"atoms": 2.5}, "family")


@pytest.mark.parametrize(
    ("error", "status"),
    [(InputError("why"), 2), (FitError("why"), 1), (KeyError("why"), 1), (KeyboardInterrupt, 130)],
)
def test_exit_status_and_a_traceback_only_with_debug(echo, monkeypatch, error, status):
    def fail(config):
        raise error

    monkeypatch.setattr(simulate, "run", fail)
    result = echo()
    assert result.status == status and len(result.stderr.splitlines()) == 1
    assert ("Traceback" in echo("--debug").stderr) == (status != 130)


def test_our_warnings_are_shown_once_and_no_others(echo, monkeypatch):
    def warn(config):
        for category in (MicroreserveWarning, MicroreserveWarning, FutureWarning):
            warnings.warn(f"[red]{category.__name__}", category, stacklevel=1)
        return Run("")

    monkeypatch.setattr(simulate, "run", warn)
    result = echo()
    assert result.stderr.strip() == "Warning: [red]MicroreserveWarning"
    assert result.summary["warnings"] == ["[red]MicroreserveWarning"]


def test_a_folder_that_cannot_take_the_run_is_refused_before_it(echo, monkeypatch, tmp_path):
    monkeypatch.setattr(simulate, "run", pytest.fail)
    (tmp_path / "config.yaml").write_text("mine")
    assert "Cannot write" in echo(out="config.yaml/below").stderr
    assert "would be overwritten" in echo(out=".").stderr


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert "--out DIR" in capsys.readouterr().out


def test_help_and_typing_mistakes_import_nothing_heavy():
    script = """
import contextlib, sys
from microreserve.cli import main
for arguments in (["--help"], ["predict", "no.ckpt", "no.csv"], ["sweep", "--job"]):
    with contextlib.suppress(SystemExit):
        main(arguments)
sys.exit(", ".join({"torch", "pandas", "numpy", "scipy", "matplotlib"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_simulate_keeps_the_future_apart_and_reruns_from_its_config(cli):
    result = cli("simulate", "5a", "--claims", 1500, "--years", 3, "--seed", 4)
    known, later, both = (result.table(name) for name in ("claims", "later_claims", "all_claims"))
    assert known["report_date"].max() <= "2024-12-31" < later["report_date"].min()
    assert len(known) == result.summary["reported"] == len(both) - len(later)
    assert result.table("truth")["ibnr_count"].sum() == pytest.approx(result.summary["ibnr_count"])
    again = cli("simulate", "--config", result.out / "config.yaml", out="again")
    for name in result.summary["files"]:
        assert (again.out / name).read_bytes() == (result.out / name).read_bytes()
