"""Score methods on simulated portfolios whose true means are known, and keep what is scored."""

import json
import warnings
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np
import pandas as pd
from common import results

import microreserve as mr
from microreserve.parallel import map_jobs
from microreserve.reserving.ladder import chain_ladder
from microreserve.reserving.snapshot import Snapshot
from microreserve.simulation.scenarios import SCENARIOS

PAPER = list(SCENARIOS)[:9]
OTHERS = [name for name in list(SCENARIOS)[9:] if not SCENARIOS[name].costs]
SEEDS = range(100, 1000)  # none of them was used in designing the model
MONTHS = {"year": 12, "quarter": 3, "month": 1}


@dataclass(frozen=True)
class Case:
    """A portfolio. With `mixed`, its delays and amounts come from none of the families."""

    scenario: str
    claims: int
    seed: int
    mixed: bool = False

    def simulate(self):
        laws = {"delays": "mixed", "amounts": "mixed"} if self.mixed else {}
        return mr.simulate(self.scenario, claims=self.claims, seed=self.seed, **laws)


class Scorer:
    """The claims known at the valuation, and the expected error of any forecast of the rest."""

    def __init__(self, case):
        self.case, self.portfolio = case, case.simulate()
        claims, self.valuation = self.portfolio.claims, self.portfolio.valuation
        self.known = mr.read_claims(claims[claims["report_date"] <= self.valuation])
        days = (claims["report_date"] - self.valuation).dt.days
        self.next_year = claims[days.between(1, 365)]
        self.truth = {h: self.portfolio.expected(horizon=h, by=["claim_type"]) for h in (365, None)}

    def cells(self, dates, kinds, counts):
        """Counts by accident month and claim type, [120, 2]."""
        cells = np.zeros((120, 2))
        month = (dates.dt.year - self.valuation.year + 9) * 12 + dates.dt.month - 1
        np.add.at(cells, (month, (kinds == "injury").astype(int)), counts)
        return cells

    def errors(self, horizon, dates, kinds, counts):
        """The root of the mean over accident periods of (forecast - true mean)^2 + true mean."""
        truth = self.truth[horizon]
        true = self.cells(truth["accident_date"], truth["claim_type"], truth["ibnr_count"])
        both, errors = np.stack([self.cells(dates, kinds, counts), true]), {}
        for grain, months in MONTHS.items():
            periods = both.reshape(2, -1, months, 2).sum(2)
            for part, columns in (("all", [0, 1]), ("material", [0]), ("injury", [1])):
                forecast, mean = periods[..., columns].sum(-1)
                error = np.sqrt(np.mean((forecast - mean) ** 2 + mean))
                errors[f"{'next' if horizon else 'ultimate'} {grain} {part}"] = error
        return errors

    def references(self):
        """The true model, and Chain Ladder at each grain: plain, and by claim type."""
        snapshot, rows = Snapshot.of(self.known, self.valuation), {"true model": {}}
        claims = snapshot.frame["accident_date"], snapshot.frame["claim_type"]
        splits = {"": None, " by type": snapshot.segments(["claim_type"])[0]}
        for horizon, truth in self.truth.items():
            columns = (truth[name] for name in ("accident_date", "claim_type", "ibnr_count"))
            rows["true model"] |= self.errors(horizon, *columns)
            for grain in MONTHS:
                for split, segments in splits.items():
                    future = chain_ladder(snapshot, grain, horizon, segments)
                    row = rows.setdefault(f"{grain}ly CL{split}", {})
                    row |= self.errors(horizon, *claims, future)
        return rows

    def model(self, model, horizons=(365, None)):
        """Fit a model; its errors, and how its next-year ranges fared."""
        model.set_params(features=self.portfolio.features).fit(self.known, self.valuation)
        row = {"losses": model.training_.get("val_loss", pd.Series()).tolist()}
        for horizon in horizons:
            forecast = model.forecast(self.known, horizon=horizon, paths=10_000)
            table = forecast.means(forecast.snapshot.periods(1), by=["claim_type"])
            columns = (table[name] for name in ("origin", "claim_type", "ibnr_count"))
            row |= self.errors(horizon, *columns)
            totals, when = forecast.totals(), "next" if horizon else "ultimate"
            outcomes = {"count": len(self.next_year), "amount": self.next_year["amount"].sum()}
            for name in (name for name in outcomes if f"ibnr_{name}" in totals):
                key = f"ibnr_{name}"
                row[f"{when} {name} ratio"] = totals[key] / self.truth[horizon][key].sum()
                if horizon:
                    held = totals[f"{key}_low"] <= outcomes[name] <= totals[f"{key}_high"]
                    row[f"{name} held"] = float(held)
                    ever = forecast.unreported.between([forecast.snapshot.span, np.inf])[name].sum()
                    row[f"ultimate {name} ratio"] = float(ever) / self.truth[None][key].sum()
        return row


def _scored(folder, job):
    case, method, model, horizons = job
    path = folder / f"{'_'.join(map(str, astuple(case)))}_{method.replace(' ', '-')}.json"
    if not path.exists():
        with warnings.catch_warnings(action="ignore", category=mr.MicroreserveWarning):
            scorer = Scorer(case)
            rows = {method: scorer.model(model, horizons)} if model else scorer.references()
        path.with_suffix(".part").write_text(json.dumps(rows))
        path.with_suffix(".part").replace(path)
    return [
        vars(case) | {"method": name} | row for name, row in json.loads(path.read_text()).items()
    ]


def score(cases, models, *, quick=False, jobs=1, horizons=(365, None)):
    """A row for each case and method, the references included. A second run resumes the first."""
    folder = results("portfolios", quick)
    models = {"references": None} | models
    work = [(case, name, model, horizons) for case in cases for name, model in models.items()]
    scored = map_jobs(partial(_scored, folder), work, jobs=jobs)
    return pd.DataFrame([row for rows in scored for row in rows])
