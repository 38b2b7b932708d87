"""The reserve model: which laws there are, and in what order they are fitted."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd
import torch

from microreserve.data import Claims, Policies
from microreserve.data.calendar import YEAR, check_country
from microreserve.data.features import Encoder
from microreserve.data.limits import check
from microreserve.data.table import announce, listed
from microreserve.data.transactions import Transactions
from microreserve.errors import InputError, setting, unknown
from microreserve.estimator import Estimator
from microreserve.families import Family, get_family
from microreserve.families.base import FITTERS
from microreserve.nn import ConditionalLaw, Network
from microreserve.reserving import format_1, priors, review, stored
from microreserve.reserving.forecast import Forecast, needs_transactions
from microreserve.reserving.provenance import Provenance
from microreserve.reserving.reported.model import ReportedModel
from microreserve.reserving.reported.payments import Payments
from microreserve.reserving.snapshot import Snapshot
from microreserve.reserving.unreported import accidents, amounts, delay
from microreserve.reserving.unreported.estimate import Unreported
from microreserve.reserving.unreported.fitting import Fitting, network_notes
from microreserve.reserving.unreported.groups import Groups
from microreserve.reserving.unreported.severity import BalancedSeverity
from microreserve.reserving.unreported.uniform import UniformAccidents
from microreserve.reserving.whole import book
from microreserve.reserving.whole.forecast import WholeForecast

if TYPE_CHECKING:
    from microreserve.nn import LawData, LawModule

_NETWORK = Network()
_FEWEST_PATHS = 1000


class ReserveModel(Estimator):
    """The claims that have happened but are not yet reported and, with transactions, all unpaid.

    `fit` finds the law of the delay to report, the law of a claim's cost and, with policies, the
    law of their number of claims; they are the torch modules in `parts_`. `forecast` estimates
    the accidents behind the reported claims and prices those still to come, in the steps that
    `reserving.unreported.estimate` lists. With transactions there are two more laws, of an open
    claim's wait to closing and of what it then pays: see `reserving.reported.model`. The severity
    is then fitted to each claim's payments plus its reserve, and `reserving.whole.reserve` takes
    `ibnr_amount` to the prices at which it will be paid.

    Args:
        features: Columns of the claims or the policies, known when a claim is reported.
        family: The family of the delay.
        severity: The family of the amounts; None gives counts only.
        settlement: The family of an open claim's wait to closing.
        outstanding: The family of what is still to pay on it.
        network: Moves the delay with the features; None gives one law. Its effect of the accident
            date is averaged over the history, unless `intensity` is "uniform".
        severity_network: Moves the amounts with the features and the delay; None is linear.
        frequency_network: Moves a policy's claims with its features; None is linear.
        reported_network: Moves the settlement and the outstanding amount; None is linear.
        pooled_cost: One law of cost for all claims, whatever their features, delay and accident
            date: Fung's reserve without covariates, for comparison only.
        fitter: "em" fits the delay and the amounts by the papers' EM alone.
        intensity: "fitted" lets the accidents move as the claims show; "uniform" spreads them
            evenly within periods of `period` days, as in Buecher and Rosenstock's eq. 19.
        country: Whose weekends and public holidays hold reports back, such as "US" or "DE-BY".
        limit: The most that a claim can cost: a number or a column.
        cover_ends: The last day on which an accident could happen, for a book in run-off.
        seed: The same seed gives the same results.
        device: Where the laws are fitted and the means worked out.

    >>> from microreserve import simulate
    >>> claims = simulate(claims=400, years=3).claims
    >>> model = ReserveModel(family="gamma", network=None, severity=None)
    >>> model.fit(claims, valuation="2024-12-31").predict(claims)["origin"].dt.year.tolist()
    [2022, 2023, 2024]
    """

    kind = "reserve"
    provenance_: Provenance
    _delay: ConditionalLaw
    _severity: BalancedSeverity | None
    _frequency: ConditionalLaw | None
    _reported: ReportedModel | None = None
    _policies: Policies | None = None

    def __init__(
        self,
        features: Sequence[str] = (),
        *,
        family: Family | str = "bdegp",
        severity: Family | str | None = "tg-lrmoe",
        settlement: Family | str = "weibull",
        outstanding: Family | str = "gamma",
        network: Network | None = _NETWORK,
        severity_network: Network | None = None,
        frequency_network: Network | None = None,
        reported_network: Network | None = None,
        pooled_cost: bool = False,
        fitter: Literal["auto", "em"] = "auto",
        intensity: Literal["fitted", "uniform"] = "fitted",
        period: int = 365,
        country: str | None = None,
        limit: float | str | None = None,
        cover_ends: Any = None,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        self.features, self.family, self.severity, self.fitter = features, family, severity, fitter
        self.network, self.severity_network = network, severity_network
        self.frequency_network, self.cover_ends = frequency_network, cover_ends
        self.pooled_cost = pooled_cost
        self.intensity, self.period, self.country, self.limit = intensity, period, country, limit
        self.settlement, self.outstanding = settlement, outstanding
        self.reported_network, self.seed, self.device = reported_network, seed, device

    def fit(
        self, claims: Any, valuation: Any = None, policies: Any = None, *, transactions: Any = None
    ) -> Self:
        """Fit to what was known at the valuation: by default, the date on which the files end.

        `claims`, `policies` and `transactions` are what `read_claims`, `read_policies` and
        `read_transactions` give, or take. `reserving.snapshot` cuts them at the valuation, and
        `reserving.unreported.fitting` fits the laws.
        """
        if transactions is None:
            snapshot = self._begin(claims, valuation, policies)
        else:
            snapshot = self._fit_reported(*book.read(claims, transactions, policies), valuation)
        fitting = Fitting(self, snapshot, [])
        self._adopt(fitting, fitting.delay, fitting.severity)
        self._policies = snapshot.policies
        return self

    def _fit_reported(
        self, claims: Claims, policies: Any, moves: Transactions, last: Any, valuation: Any
    ) -> Snapshot:
        """Fit the reported claims; the snapshot then has their whole costs, for the severity."""
        if self.severity is None:
            raise InputError(f"With transactions, {setting('severity')} must name a family.")
        book.require_known_at_report(listed(self.features), claims, moves)
        known = book.Book.of(self._begin(claims, valuation or last, policies), moves)
        self.provenance_ = replace(
            self.provenance_, chosen=valuation is not None, transactions=dict(moves.options)
        )
        self._reported = reported = ReportedModel.fit(
            known.ledger,
            self.encoder_.names,
            settlement=self.settlement,
            outstanding=self.outstanding,
            network=self.reported_network,
            seed=int(self.seed),
            device=self.device,
        )
        for note in reported.notes():
            self._warn(note)
        for part, law in reported.parts.items():
            for note in network_notes(part, law, self.reported_network):
                self._warn(note)
        return known.at_ultimate(Payments.of(reported, known.ledger).ultimates(), self.limit)

    def prepare(
        self,
        claims: Any,
        valuation: Any = None,
        policies: Any = None,
        *,
        part: Literal["delay", "severity"] = "delay",
    ) -> tuple["LawModule", "LawData"]:
        """The network of one `part` and its data, for a `Trainer` of your own.

        The module starts from the global fit, and its checkpoints hold the whole model.
        """
        model = copy.copy(self)
        fitting = Fitting(model, model._begin(claims, valuation, policies), [])
        return fitting.prepare(part, partial(model._export, fitting, part))

    def _export(
        self, fitting: Fitting, part: str, law: ConditionalLaw
    ) -> tuple[str, dict[str, Any]]:
        """The whole model around one trained law. The other is fitted once, and kept."""
        law = law.to(self.device)
        if part == "delay":
            self._adopt(fitting, law, fitting.severity)
        else:
            self._adopt(fitting, fitting.delay, fitting.balanced(law))
        return self.kind, self._state()

    @property
    def parts_(self) -> dict[str, ConditionalLaw]:
        """The fitted laws, as torch modules.

        They are "delay", and any "severity", "frequency", "settlement" and "outstanding".
        """
        parts = {"delay": self._delay, "severity": self._severity and self._severity.law}
        parts |= self._reported.parts if self._reported else {}
        return {k: x for k, x in (parts | {"frequency": self._frequency}).items() if x is not None}

    def check_settings(self) -> list[str]:
        """Refuse settings that no claims could make right; give notes on doubtful ones."""
        if self.intensity not in ("fitted", "uniform"):
            raise unknown("intensity", self.intensity, ["fitted", "uniform"])
        if self.fitter not in FITTERS:
            raise unknown("fitter", self.fitter, FITTERS)
        if not self.period >= 1:
            raise InputError(f"The period must be at least one day, not {self.period}.")
        for family in filter(None, (self.family, self.severity)):
            get_family(family).with_fitter(self.fitter)
        get_family(self.settlement), get_family(self.outstanding)
        return check_country(self.country)

    def _begin(self, claims: Any, valuation: Any, policies: Any) -> Snapshot:
        """Read and check what was known at the valuation, and forget any earlier fit."""
        notes = self.check_settings()
        claims, policies = Provenance.read(claims, policies)
        snapshot = Snapshot.of(claims, valuation, policies, listed(self.features), self.cover_ends)
        snapshot.require_enough()
        limit = amounts.limit_of(snapshot, self.limit)
        amounts.limits(snapshot.frame, limit)
        names = [snapshot.column(name) for name in listed(self.features)]
        self.warnings_, self._reported = [], None
        self.encoder_ = Encoder.fit(snapshot.frame, names, (self.network or _NETWORK).min_count)
        self._period = delay.FittedPeriod(snapshot.first, snapshot.span)
        used = [name for name in (*self.encoder_.names, limit) if isinstance(name, str)]
        self.provenance_ = Provenance.of(claims, snapshot, used, valuation is not None)
        for note in notes + snapshot.notes + self.encoder_.notes:
            self._warn(note)
        return snapshot

    def _adopt(
        self, fitting: Fitting, law: ConditionalLaw, severity: BalancedSeverity | None
    ) -> None:
        """Take these laws of delay and cost, fit any frequency under them, and give the doubts."""
        self._frequency, self.frequency_ = fitting.frequency(law)
        if not law.estimate.converged:
            fitting.notes.append("The global fit of the delays did not converge.")
        for note in dict.fromkeys(fitting.notes):
            if note not in self.warnings_:
                self._warn(note)
        self._keep(law, severity)

    def _keep(self, law: ConditionalLaw, severity: BalancedSeverity | None) -> None:
        self._delay, self._severity = law, severity
        self.valuation_, self.family_ = pd.Timestamp(self.provenance_.valuation), law.family
        self.training_, self.gain_ = law.history, law.gain

    def forecast(
        self,
        claims: Any,
        valuation: Any = None,
        policies: Any = None,
        *,
        transactions: Any = None,
        horizon: int | None = None,
        discount: Any = None,
        inflation: float | str | None = None,
        retention: float | None = None,
        paths: int = 50_000,
    ) -> Forecast:
        """What is reported after the valuation date or, with transactions, all that is paid.

        The fitted laws stay as they are. How many accidents there were, and how reporting has
        moved, is read from these claims, so give the whole history.

        Args:
            claims: What `read_claims` gives, or takes.
            valuation: By default that of the fit or, if the claims are newer than those that the
                fit was given, their last report.
            policies: The cover in force, if the model was fitted with it.
            transactions: The payments and case reserves, if the model was fitted with them.
            horizon: Count only the reports and payments of so many days; by default, all.
            discount: A yearly rate, or spot rates by their term in years, or a file of those.
            inflation: The yearly rate from the valuation on; by default the one that was found.
            retention: The part of each claim's whole cost that is kept; the rest is ceded.
            paths: The number of simulated outcomes behind the ranges.
        """
        self._require_fit()
        if not isinstance(paths, int) or paths < _FEWEST_PATHS:
            raise InputError(f"A range needs at least {_FEWEST_PATHS:,} paths, not {paths}.")
        check("paths", paths)
        terms: dict[str, Any] = {
            "discount": discount,
            "inflation": inflation,
            "retention": retention,
        }
        self._require_transactions(transactions, terms)
        if transactions is None:
            claims, policies = Provenance.read(claims, policies, self.provenance_)
            moves = last = None
        else:
            claims, policies, moves, last = book.read(
                claims, transactions, policies, self.provenance_
            )
        valuation, notes = self.provenance_.valuation_for(claims, valuation)
        snapshot = review.with_run_off(self._snapshot(claims, valuation or last, policies))
        for law in self.parts_.values():
            law.to(self.device)
        if self._reported is None or moves is None:
            forecast = Forecast(self, self._unreported(snapshot, horizon), horizon, paths)
            doubts = []
        else:
            known = book.Book.of(snapshot, moves)
            payments = Payments.of(self._reported, known.ledger)
            unreported = self._unreported(
                known.at_ultimate(payments.ultimates(), self.limit), horizon
            )
            forecast = WholeForecast(self, known, payments, unreported, horizon, paths, **terms)
            doubts = forecast.doubts()
        forecast.inputs = claims, policies, moves
        forecast.warnings = [*notes, *snapshot.notes, *self._review(forecast), *doubts]
        announce(note for note in forecast.warnings if note not in self.warnings_)
        return forecast

    def _require_transactions(self, transactions: Any, terms: dict[str, Any]) -> None:
        """Refuse a forecast that has transactions and the fit none, or the other way round."""
        if self._reported is not None and transactions is None:
            raise InputError(
                f"The model was fitted with transactions: pass {setting('transactions')}."
            )
        if self._reported is None and transactions is not None:
            raise InputError(
                f"The model was fitted without {setting('transactions')}: fit it again."
            )
        for name in (name for name, x in terms.items() if x is not None and transactions is None):
            error = needs_transactions(setting(name))
            hint = f" For the unreported claims' net cost alone, fit with {setting('limit')}."
            raise InputError(f"{error}{hint}") if name == "retention" else error

    @torch.no_grad()
    def _unreported(self, snapshot: Snapshot, horizon: int | None) -> Unreported:
        """Group the claims, estimate the accidents behind them, and price what is to come."""
        until = snapshot.until(horizon)
        groups = Groups.of(self._delay, self._period, snapshot)
        happened = (
            UniformAccidents(snapshot, groups, self.period, until)
            if self.intensity == "uniform"
            else accidents.FittedAccidents(snapshot, groups, self._frequency, self.country)
        )
        severity = self._severity and self._severity.to(self.device)
        return Unreported(happened, severity, until, int(self.seed))

    def predict(
        self,
        claims: Any,
        valuation: Any = None,
        policies: Any = None,
        *,
        horizon: int | None = None,
        by: Sequence[str] = (),
        grain: str = "year",
        year_end: int = 12,
        level: float = 0.9,
        **options: Any,
    ) -> pd.DataFrame:
        """A `forecast` and its `table` in one call, with the arguments of both."""
        forecast = self.forecast(claims, valuation, policies, horizon=horizon, **options)
        return forecast.table(by, grain, year_end, level)

    def _snapshot(self, claims: Claims, valuation: Any, policies: Policies | None) -> Snapshot:
        """What is known at a forecast's valuation, checked against what the fit needs."""
        # The policies of the fit say nothing of later cover.
        if policies is None and (valuation or claims["report_date"].max()) <= self.valuation_:
            policies = self._policies
        self.provenance_.require_columns(claims, policies)
        snapshot = Snapshot.of(claims, valuation, policies, self.encoder_.names, self.cover_ends)
        snapshot.require_enough()
        self.provenance_.require_clock(snapshot)
        return snapshot

    def _review(self, forecast: Forecast) -> list[str]:
        snapshot = forecast.snapshot
        notes = self.encoder_.surprises(snapshot.frame)
        later, fitted = (snapshot.valuation - self.valuation_).days, f"{self.valuation_:%Y-%m-%d}"
        if later < 0:
            notes.append(
                f"The model was fitted on claims reported up to {fitted}, after this valuation "
                "date, so it knows the future. To test it on the past, use a backtest."
            )
        elif later > min(priors.STALE_YEARS * YEAR, self._period.span * snapshot.clock.days / 2):
            notes.append(f"The model was fitted at {fitted}, {later:,} days earlier. Fit it again.")
        if self._frequency is not None and snapshot.policies is None:
            notes.append(
                "The model was fitted with policies and has none now, so the claims alone say how "
                f"many accidents there were. Pass {setting('policies')} to use them."
            )
        notes += review.doubts(forecast.unreported)
        return notes + review.surprise(forecast.unreported, forecast.horizon)

    def _state(self) -> dict[str, Any]:
        return {
            "settings": stored.plain(self.get_params(deep=False)),
            "provenance": asdict(self.provenance_),
            "warnings": list(dict.fromkeys(self.warnings_)),
            "encoder": self.encoder_.state(),
            "period": asdict(self._period),
            "delay": self._delay.state(),
            "severity": self._severity and self._severity.state(),
            "frequency": self._frequency and self._frequency.state(),
            "reported": self._reported and self._reported.saved(),
            "frequency_table": self.frequency_.to_dict("list"),
        }

    @classmethod
    def _from_state(
        cls, state: dict[str, Any], bodies: Mapping[str, torch.nn.Module] | None = None
    ) -> Self:
        state = format_1.migrated(state) if "origin" in state else state
        bodies = bodies or {}

        def law(part: str) -> Any:
            return state[part] and ConditionalLaw.from_state(state[part], bodies.get(part), part)

        model = cls(**stored.restored(state["settings"], bodies))
        model.provenance_, model.warnings_ = Provenance(**state["provenance"]), state["warnings"]
        model.encoder_ = Encoder.from_state(state["encoder"])
        model._period = delay.FittedPeriod(**state["period"])
        model._frequency = law("frequency")
        model.frequency_ = pd.DataFrame(state["frequency_table"])
        severity = state["severity"] and BalancedSeverity.from_state(
            state["severity"], bodies.get("severity")
        )
        if state.get("reported"):
            model._reported = ReportedModel.from_saved(state["reported"], bodies)
        model._keep(law("delay"), severity)
        return model
