"""The examples in docstrings run, and each name of docs/api.md says what its arguments are."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import microreserve as mr

ROOT = Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("src/**/*.py"))
    if ">>>" in path.read_text("utf-8")
]
TORCH_ARGUMENTS = {"validate_args"}
# A caller is given these, and never builds one.
RESULTS = {"Claims", "Policies", "Transactions", "Forecast", "Backtest", "Movement", "Fit"}


def public_names():
    """The names in the first column of the page's table of names, with each `package.*` in full."""
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    table = page[page.index("| `microreserve.` |") :].split("\n\n")[0]
    for row in table.splitlines()[2:]:
        for name in re.findall(r"`([\w.*]+)`", row.split("|")[1]):
            if name.endswith(".*"):
                members = inspect.getmembers(getattr(mr, name[:-2]), callable)
                yield from (name[:-1] + member for member, _ in members if member[0] != "_")
            else:
                yield name


NAMES = list(public_names())


@pytest.mark.filterwarnings("ignore::microreserve.MicroreserveWarning")
@pytest.mark.parametrize("module", MODULES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(import_module(module), verbose=False, optionflags=doctest.ELLIPSIS)
    assert outcome.attempted and not outcome.failed


def test_the_page_names_all_that_is_exported():
    assert set(mr.__all__) == {name.split(".")[0] for name in NAMES}


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_gives_its_arguments(name):
    package, _, member = f"microreserve.{name}".rpartition(".")
    thing = getattr(import_module(package), member)
    # A dataclass without a docstring is given its signature for one.
    assert thing.__doc__ and not thing.__doc__.startswith(f"{member}(")
    if member not in RESULTS and not (inspect.isclass(thing) and issubclass(thing, Exception)):
        arguments = set(inspect.signature(thing).parameters) - TORCH_ARGUMENTS
        unnamed = arguments - set(re.findall(r"\w+", thing.__doc__))
        assert not unnamed
