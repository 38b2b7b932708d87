"""The `triangle` command, and `predict` for its models."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from microreserve.cli.config import Day, InputFile, argument, option
from microreserve.cli.options import LAYOUT, Distributing, Ranging, ReadingFiles, Segmenting
from microreserve.errors import InputError

if TYPE_CHECKING:
    from microreserve.cli.predict import Config as Predicting
    from microreserve.data import Claims
    from microreserve.report import Run
    from microreserve.triangles import Triangle
    from microreserve.triangles.base import TriangleModel

_CELLS = ("origin", "development", "value", "exposure", "incurred", "incremental", "cumulative")
_CLAIMS = ("accident", "report", "amount", "since")
_COUNTING = ("grain", "counts_only")
_BAYESIAN = ("model", "errors", "threshold", "shapes", "rounding", "drift")
_SAMPLER = ("draws", "warmup", "chains")
_FILE = (*LAYOUT, "sheet", "date_format")
PREDICTS = dict.fromkeys(
    ("chain-ladder", "mack", "bayesian-gb2", "triangle-set"), ("valuation", "level", *_CLAIMS)
)
Grain = Literal["year", "quarter", "month"]


class Config(Segmenting, Ranging, ReadingFiles, Distributing):
    """Reserve from a run-off triangle: Chain Ladder, Mack or Bayesian GB2.

    FILE is long (origin, development, cumulative or incremental, and perhaps exposure), or wide
    with a row for each origin, or a file of claims with accident and report dates.
    """

    outputs = ("report.html", "model.ckpt", "reserve.csv", "reserve.xlsx", "factors.csv")

    triangle: InputFile = argument("FILE", "The triangle or the claims: CSV, Excel or Parquet.")
    method: Literal["chain-ladder", "mack", "gb2"] = option(
        "mack", "--method", "NAME", "chain-ladder, mack, or gb2 for a range that holds more often."
    )
    tail: float = option(1.0, "--tail", "FACTOR", "From the last development to ultimate.", gt=0)
    factors: InputFile | None = option(
        None, "--factors", "FILE", "An edited copy of factors.csv, in place of the estimates."
    )
    valuation: Day | None = option(
        None, "--valuation", "DATE", "Drop later cells; may fall within the last diagonal."
    )
    origin: str | None = option(None, "--origin", "COL", "The origins.  [default: origin]")
    development: str | None = option(
        None, "--development", "COL", "The periods, ages or dates.  [default: development]"
    )
    value: str | None = option(
        None, "--value", "COL", "The values.  [default: cumulative or incremental]"
    )
    exposure: str | None = option(
        None, "--exposure", "COL", "Premium or the like, for gb2.  [default: exposure, if there]"
    )
    incurred: str | None = option(
        None, "--incurred", "COL", "Paid plus case reserves, beside the paid values."
    )
    incremental: bool = option(False, "--incremental", "", "The values are incremental.")
    cumulative: bool = option(False, "--cumulative", "", "The values are cumulative.")
    development_grain: Grain | None = option(
        None, "--development-grain", "PERIOD", "The length of a development, if unclear."
    )
    accident: str | None = option(None, "--accident", "COL", "Of claims: the accident dates.")
    report: str | None = option(None, "--report", "COL", "Of claims: the report dates.")
    amount: str | None = option(None, "--amount", "COL", "Of claims: the amounts.")
    since: Day | None = option(None, "--since", "DATE", "Of claims: the first accident date.")
    grain: Grain = option("year", "--grain", "PERIOD", "Of claims: year, quarter or month.")
    counts_only: bool = option(False, "--counts-only", "", "Of claims: count them.")
    model: str | None = option(
        None,
        "--model",
        "NAME",
        "For gb2: conditional, or Dong and Chan's anova, state-space, threshold or "
        "state-space-threshold.  [default: conditional]",
    )
    errors: str | None = option(
        None, "--errors", "LAW", "For gb2: gb2, gamma or generalized-t.  [default: gb2]"
    )
    threshold: tuple[str, ...] = option(
        (), "--threshold", "ORIGIN", "The second regime's first origin; repeat it to search those."
    )
    shapes: str | None = option(
        None, "--shapes", "HOW", "The regimes' shapes: shared or separate.  [default: shared]"
    )
    compare: bool = option(False, "--compare", "", "For gb2: also rank all the paper's models.")
    rounding: float | None = None
    drift: float | None = None
    draws: int | None = None
    warmup: int | None = None
    chains: int | None = None

    def check(self) -> None:
        super().check()
        if self.incremental and self.cumulative:
            raise InputError("The values are either --incremental or --cumulative.")
        unused = ("factors",) if self.method == "gb2" else (*_BAYESIAN, *_SAMPLER, "compare")
        _refuse(self.given(*unused), f"--method {self.method}")
        if self.compare and self.by:
            raise InputError("--compare takes one triangle. Leave out --by.")

    def estimator(self, **changes: Any) -> TriangleModel:
        from microreserve import triangles

        if self.method != "gb2":
            kind = triangles.Mack if self.method == "mack" else triangles.ChainLadder
            return kind(self.tail, self.factors)
        settings = self.given("tail", "seed", "device", *_BAYESIAN, *_SAMPLER)
        if self.compare and "threshold" not in (self.model or ""):
            settings.pop("threshold", None)  # it is meant for the paper's models
        return triangles.BayesianGB2(**settings | changes)


def run(config: Config) -> Run:
    from microreserve.progress import progress
    from microreserve.report.triangle import fitted_run
    from microreserve.triangles import TriangleSet

    reading = config.given(*_CELLS, *_CLAIMS, *_COUNTING, *_FILE, "development_grain", "strict")
    if "since" in reading:
        reading["since"] = str(reading["since"])
    data, subtitle, claims = _read(config.triangle, reading, config.by, config.valuation)
    model: TriangleModel | TriangleSet
    with progress("Fitting", len(data) if config.by else None) as advance:
        if config.by:
            model = TriangleSet(config.estimator(), config.by)
            model.fit(data, config.jobs, config.scheduler, advance)
        else:
            model = config.estimator().fit(data)
    model._reading = {key: value for key, value in reading.items() if key not in _FILE}
    rivals, notes = _rivals(config, data) if config.compare else ({}, [])
    result = fitted_run(model, rivals, config.level, subtitle)
    result.warnings += notes
    result.rejected = claims.rejected if claims else None
    return result


def predict(model: Any, config: Predicting) -> Run:
    from microreserve.report.triangle import reserve_run

    reading = {**model._reading, **config.given(*_CLAIMS, *_FILE, "strict")}
    by = getattr(model, "by_", ())
    data, subtitle, claims = _read(config.data, reading, by, config.valuation)
    result = reserve_run(model, data, config.level, subtitle)
    result.warnings += [f"From the fit: {note}" for note in model.warnings_]
    result.rejected = claims.rejected if claims else None
    return result


def _refuse(given: Mapping[str, Any], subject: str) -> None:
    for key in given:
        name = key if key in ("rounding", "drift", *_SAMPLER) else "--" + key.replace("_", "-")
        raise InputError(f"{name} does not apply to {subject}. Leave it out.")


def _read(
    path: Path, reading: Mapping[str, Any], by: tuple[str, ...], valuation: date | None
) -> tuple[Any, str, Claims | None]:
    """The triangle or triangles, a line that says what they are, and any claims behind them."""
    from microreserve.data import read_claims
    from microreserve.data.files.columns import matching
    from microreserve.data.files.grid import read_grid
    from microreserve.triangles import Triangle, read_triangle

    def part(*keys: str) -> dict[str, Any]:
        return {key: reading[key] for key in keys if key in reading}

    of_claims = bool(part("accident", "report"))
    if not of_claims and not part(*_CELLS):
        names = ("accident_date", "report_date")
        expect = (*names, "origin", "development")
        columns = read_grid(path, expect=expect, **part(*LAYOUT, "sheet")).frame
        of_claims = all(matching(columns, name) for name in names)
    if not of_claims:
        _refuse(part(*_CLAIMS, *_COUNTING), "a triangle, but only to a file of claims")
        options = part(*_CELLS, *_FILE, "development_grain")
        if options.pop("cumulative", False):
            options["incremental"] = False
        subtitle = path.name + (f", valued at {valuation:%d %B %Y}" if valuation else "")
        return read_triangle(path, by=by, valuation=valuation, **options), subtitle, None
    _refuse(part(*_CELLS), "a file of claims")
    ignored: dict[str, Any] = {"amount": False} if part("counts_only") else {}
    claims = read_claims(path, **part(*_CLAIMS, *_FILE, "strict") | ignored)
    amounts = "amount" in claims.frame
    day = valuation or claims.frame["report_date"].max()
    data = Triangle.from_claims(
        claims, day, amounts=amounts, by=by, **part("grain", "development_grain")
    )
    what = "amounts" if amounts else "numbers"
    return data, f"{path.name}: {what} of claims reported by {day:%d %B %Y}", claims


def _rivals(config: Config, triangle: Triangle) -> tuple[dict[str, TriangleModel], list[str]]:
    """Those of the paper's models that can take the triangle, and all that they warn of."""
    import warnings

    from microreserve.errors import FitError, MicroreserveWarning
    from microreserve.progress import progress
    from microreserve.triangles.comparison import PAPER_MODELS

    models, notes = {}, []
    quiet = warnings.catch_warnings(action="ignore", category=MicroreserveWarning)
    with progress("The paper's models", len(PAPER_MODELS)) as advance, quiet:
        for name, settings in PAPER_MODELS.items():
            threshold = config.threshold if "threshold" in settings["model"] else ()
            plain = {"errors": "gb2", "shapes": "shared", "threshold": threshold or None}
            try:
                models[name] = config.estimator(**plain | settings).fit(triangle)
                own = set(models[name].warnings_) - set(triangle._doubts())
                notes += [f"{name}: {note}" for note in sorted(own)]
            except (InputError, FitError) as error:
                notes.append(f"{name} is left out of the comparison: {error}")
            advance()
    return models, notes
