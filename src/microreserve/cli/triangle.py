"""The `triangle` command, and `predict` for its models."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator

from microreserve.cli.config import Day, InputFile, argument, option
from microreserve.cli.options import (
    LAYOUT,
    Column,
    Distributing,
    OrNone,
    Ranging,
    ReadingFiles,
    Segmenting,
    month_of_year,
)
from microreserve.errors import InputError

if TYPE_CHECKING:
    from microreserve.cli.predict import Config as Predicting
    from microreserve.data import Claims
    from microreserve.report import Run
    from microreserve.triangles import Triangle
    from microreserve.triangles.base import TriangleModel

_CELLS = ("origin", "development", "value", "exposure", "incurred", "incremental", "cumulative")
_CLAIMS = ("accident", "report", "amount", "since", "claim_id", "count", "reported_since")
_COUNTING = ("grain", "counts_only")
_LADDER = ("factors", "last", "exclude")
_BAYESIAN = ("model", "errors", "threshold", "shapes", "rounding", "drift")
_SAMPLER = ("draws", "warmup", "chains")
_FILE = (*LAYOUT, "sheet", "date_format")
PREDICTS = dict.fromkeys(
    ("chain-ladder", "mack", "bornhuetter-ferguson", "cape-cod", "bayesian-gb2", "triangle-set"),
    ("valuation", "level", "year_end", *_CLAIMS),
)
Grain = Literal["year", "quarter", "month"]
Method = Literal["chain-ladder", "mack", "bornhuetter-ferguson", "cape-cod", "gb2"]


def _number_or_name(value: Any) -> Any:
    """A number, which may be a percentage, or else the text as it is."""
    if not isinstance(value, str):
        return value
    try:
        return float(value[:-1]) / 100 if value.endswith("%") else float(value)
    except ValueError:
        return value


NumberOrName = BeforeValidator(_number_or_name)


class Config(Segmenting, Ranging, ReadingFiles, Distributing):
    """Reserve from a run-off triangle: Chain Ladder and its kin, or Bayesian GB2.

    FILE is long (origin, development, cumulative or incremental, and perhaps exposure), or wide
    with a row for each origin, or a file of claims with accident and report dates.
    """

    outputs = ("report.html", "model.ckpt", "reserve.csv", "reserve.xlsx", "factors.csv")

    triangle: InputFile = argument("FILE", "The triangle or the claims: CSV, Excel or Parquet.")
    method: Method = option(
        "mack",
        "--method",
        "NAME",
        "chain-ladder, mack, bornhuetter-ferguson, cape-cod, or gb2 for a range that holds more "
        "often.",
    )
    tail: Annotated[float | str, NumberOrName] = option(
        1.0, "--tail", "FACTOR", "To ultimate: a factor, exponential or inverse-power."
    )
    loss_ratio: Annotated[float | str | None, NumberOrName] = option(
        None, "--loss-ratio", "R", "For bornhuetter-ferguson: one for all origins, or a column."
    )
    last: int | None = option(None, "--last", "N", "Factors from the last N diagonals.", ge=1)
    exclude: tuple[str, ...] = option(
        (), "--exclude", "ORIGIN:DEV", "Leave out the link ratio from that cell; repeatable."
    )
    correlation: float = option(
        0.0, "--correlation", "R", "Between the triangles of --by, for the total's range."
    )
    replay: int | None = option(
        None,
        "--replay",
        "N",
        "Diagonals to replay; gb2 too is refitted.  [default: 3, no gb2]",
        ge=0,
    )
    factors: InputFile | None = option(
        None, "--factors", "FILE", "An edited copy of factors.csv, in place of the estimates."
    )
    valuation: Day | None = option(
        None, "--valuation", "DATE", "Drop later cells; may fall within the last diagonal."
    )
    year_end: Annotated[int | None, BeforeValidator(month_of_year)] = option(
        None, "--year-end", "MONTH", "In which the origin years end, if unclear.", ge=1, le=12
    )
    origin: str | None = option(None, "--origin", "COL", "The origins.  [default: origin]")
    development: str | None = option(
        None, "--development", "COL", "The periods, ages or dates.  [default: development]"
    )
    value: str | None = option(
        None, "--value", "COL", "The values.  [default: cumulative or incremental]"
    )
    exposure: str | None = option(
        None, "--exposure", "COL", "Earned premium or the like.  [default: exposure, if there]"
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
    claim_id: Column = option(None, "--claim-id", "COL", "Of claims: what joins rows, or none.")
    count: Column = option(None, "--count", "COL", "Of claims: how many a row is, or none.")
    reported_since: Annotated[Day | Literal[False] | None, OrNone] = option(
        None, "--reported-since", "DATE", "Of claims: the file lacks earlier reports, or none."
    )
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
        unused = _LADDER if self.method == "gb2" else (*_BAYESIAN, *_SAMPLER, "compare")
        _refuse(self.given(*unused), f"--method {self.method}")
        if self.compare and self.by:
            raise InputError("--compare takes one triangle. Leave out --by.")
        if not self.by:
            _refuse(self.given("correlation"), "one triangle, but only with --by")
        self.links()

    def links(self) -> list[Any]:
        """The link ratios to exclude. Under --by, each may start with its triangle's labels."""
        links = []
        for text in self.exclude:
            *labels, start = text.rsplit(":", len(self.by) + 1)
            if len(labels) not in (1, len(self.by) + 1) or not start.isdecimal():
                raise InputError(
                    f"--exclude takes an origin and a development, such as 2021:2, not {text!r}."
                )
            links.append((*labels, int(start)))
        return links

    @property
    def one_loss_ratio(self) -> float | None:
        """The loss ratio of all origins, unless a column has each one's."""
        return None if isinstance(self.loss_ratio, str) else self.loss_ratio

    def estimator(self, **changes: Any) -> TriangleModel:
        from microreserve import triangles

        if self.method != "gb2":
            chosen = self.given("tail", "factors", "last")
            chosen["exclude"] = self.links()
            if self.method == "bornhuetter-ferguson":
                return triangles.BornhuetterFerguson(self.one_loss_ratio, **chosen)
            kinds = (triangles.ChainLadder, triangles.Mack, triangles.CapeCod)
            return next(kind for kind in kinds if kind.kind == self.method)(**chosen)
        settings = self.given("tail", "seed", "device", *_BAYESIAN, *_SAMPLER)
        if self.compare and "threshold" not in (self.model or ""):
            settings.pop("threshold", None)  # it is meant for the paper's models
        return triangles.BayesianGB2(**settings | changes)


def run(config: Config) -> Run:
    from microreserve.progress import progress
    from microreserve.report.triangle import fitted_run
    from microreserve.triangles import TriangleSet

    keys = (*_CELLS, *_CLAIMS, *_COUNTING, *_FILE, "development_grain", "year_end", "strict")
    reading = config.given(*keys)
    reading |= {key: str(day) for key, day in reading.items() if isinstance(day, date)}
    if isinstance(config.loss_ratio, str):
        reading["loss_ratio"] = config.loss_ratio
    data, subtitle, claims = _read(config.triangle, reading, config.by, config.valuation)
    model: TriangleModel | TriangleSet
    with progress("Fitting", len(data) if config.by else None) as advance:
        if config.by:
            model = TriangleSet(config.estimator(), config.by, config.correlation)
            model.fit(data, config.jobs, config.scheduler, advance)
        else:
            model = config.estimator().fit(data)
    model._reading = {key: value for key, value in reading.items() if key not in _FILE}
    rivals, notes = _rivals(config, data) if config.compare else ({}, [])
    result = fitted_run(model, rivals, config.level, subtitle, config.one_loss_ratio, config.replay)
    result.warnings += notes
    result.rejected = claims.rejected if claims else None
    return result


def predict(model: Any, config: Predicting) -> Run:
    from microreserve.report.triangle import reserve_run

    reading = {**model._reading, **config.given(*_CLAIMS, *_FILE, "year_end", "strict")}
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
        options = part(*_CELLS, *_FILE, "development_grain", "year_end", "loss_ratio")
        if options.pop("cumulative", False):
            options["incremental"] = False
        subtitle = path.name + (f", valued at {valuation:%d %B %Y}" if valuation else "")
        return read_triangle(path, by=by, valuation=valuation, **options), subtitle, None
    _refuse(part(*_CELLS, "year_end", "loss_ratio"), "a file of claims")
    ignored: dict[str, Any] = {"amount": False} if part("counts_only") else {}
    claims = read_claims(path, close=False, **part(*_CLAIMS, *_FILE, "strict") | ignored)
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
