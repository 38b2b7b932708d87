"""The `reserve` command, and `predict` for its models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pydantic import Field

from microreserve.cli.config import InputFile, argument
from microreserve.cli.ledger import Closing, ReadingLedger
from microreserve.cli.options import Featuring, Forecasting
from microreserve.cli.reserving import Reserving, covered
from microreserve.errors import InputError

if TYPE_CHECKING:
    from pathlib import Path

    from microreserve.cli.predict import Config as Predicting
    from microreserve.report import Run
    from microreserve.reserving import ReserveModel
    from microreserve.reserving.provenance import Provenance

PREDICTS = {
    "reserve": (
        *Forecasting.model_fields,
        *ReadingLedger.model_fields,
        *Closing.model_fields,
        "cover_ends",
    )
}


class Config(Reserving, Closing, Forecasting, Featuring, ReadingLedger):
    """Forecast the claims not yet reported or, with --transactions, all that is still to pay.

    CLAIMS has one row for each claim, with an accident date and a report date. Open report.html
    in the results, or reserve.xlsx.
    """

    outputs = ("report.html", "model.ckpt", "reserve.csv", "reserve.xlsx")

    claims: InputFile = argument("CLAIMS", "The claims: CSV, Excel or Parquet.")
    paths: int = Field(50_000, ge=1000)


def run(config: Config) -> Run:
    from microreserve.data.limits import check
    from microreserve.progress import progress

    check("paths", config.paths)
    job = _Job(config, config.claims)
    model = config.model(config.features)
    with progress("Fitting"):
        model.fit(job.claims, config.valuation, job.policies, transactions=job.moves)
    with progress("Forecasting"):
        result = job.forecast(model, paths=config.paths)
    result.model = model
    return result


def predict(model: ReserveModel, config: Predicting) -> Run:
    job = _Job(config, config.data, model.provenance_)
    model.set_params(**config.model_dump(include={"seed", "cover_ends"} & config.model_fields_set))
    result = job.forecast(model)
    result.warnings += [f"From the fit: {note}" for note in model.warnings_]
    return result


class _Job:
    """The inputs of a run. What could not be made of them after the fit is refused before it."""

    def __init__(
        self, config: Config | Predicting, path: Path, fitted: Provenance | None = None
    ) -> None:
        from microreserve.cli.previous import read_booked
        from microreserve.data.matching import last_known
        from microreserve.reserving.snapshot import Snapshot

        def saved(source: Path | None, role: str) -> dict[str, Any]:
            return fitted.options(source, role) if fitted else {}

        self.config, self.assumptions = config, config.assumptions()
        asked = config.model_dump(include={*self.assumptions, "previous"}, exclude_none=True)
        if asked and config.transactions is None:
            hint = " For the unreported claims' net cost alone, pass --limit."
            raise InputError(
                f"--{min(asked)} needs the claims' payments and their dates: pass --transactions."
                + hint * (min(asked) == "retention")
            )
        self.policies = config.read_policies(**saved(config.policies, "policies"))
        options = saved(path, "claims"), saved(config.transactions, "transactions")
        claims, self.moves = config.read_ledger(path, *options)
        self.claims = covered(claims, self.policies)
        last = None if self.moves is None else last_known(self.claims, self.moves)
        snapshot = Snapshot.of(self.claims, config.valuation or last, self.policies)
        snapshot.until(config.horizon)
        snapshot.layout(config.by, config.grain, config.year_end)
        self.valuation = snapshot.valuation
        self.booked = read_booked(config.previous, config, snapshot) if config.previous else None

    def forecast(self, model: ReserveModel, **options: Any) -> Run:
        from microreserve.cli.results import results
        from microreserve.report.folder import SUMMARY
        from microreserve.report.record import sha256

        config = self.config
        forecast = model.forecast(
            self.claims,
            self.valuation,
            self.policies,
            transactions=self.moves,
            horizon=config.horizon,
            **self.assumptions | options,
        )
        result = results(forecast, self.claims, config, self.booked)
        if config.previous:
            result.summary["previous_sha256"] = sha256(config.previous / SUMMARY)
        return result
