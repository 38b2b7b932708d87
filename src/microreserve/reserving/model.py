"""The reserve model: delay, frequency and severity, fitted to single claims."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from microreserve.data import Claims, Policies
from microreserve.data.calendar import YEAR, public_holidays
from microreserve.data.features import Encoder
from microreserve.data.limits import check
from microreserve.data.table import announce, listed
from microreserve.errors import InputError, unknown
from microreserve.estimator import Estimator
from microreserve.families import Family, get_family
from microreserve.fitters.seeds import seeded
from microreserve.nn import Network
from microreserve.nn.body import EmbeddingMLP
from microreserve.nn.head import LawNetwork
from microreserve.reserving import amounts
from microreserve.reserving.delay import Delay, observe
from microreserve.reserving.forecast import Forecast
from microreserve.reserving.frequency import Frequency
from microreserve.reserving.history import History
from microreserve.reserving.origin import Origin
from microreserve.reserving.outlook import Outlook, pool_count
from microreserve.reserving.pattern import Pattern
from microreserve.reserving.pricing import Pricing
from microreserve.reserving.selection import scorer
from microreserve.reserving.severity import FEWEST_AMOUNTS, Severity

if TYPE_CHECKING:
    from microreserve.nn import LawData, LawModule

_NETWORK = Network()
_PARTS: dict[str, Any] = {"delay": Delay, "severity": Severity, "frequency": Frequency}


class ReserveModel(Estimator):
    """The number and cost of the claims that have happened but are not yet reported.

    `family` is that of the delay and `severity` that of the amounts (None: counts only).
    `network` moves the delay with features and accident time (None: one law for all), and
    `frequency_network` the claims for each policy (None: linear). `intensity="uniform"` is
    Buecher and Rosenstock's eq. 19 with periods of `period` days. `country` names the public
    holidays, and `limit` is the most that a claim can cost: a number or a column.

    >>> model = ReserveModel(features=["line"]).fit(claims, valuation="2024-12-31")
    >>> model.predict(claims, by=["line"], grain="quarter")
    """

    kind = "reserve"
    _delay: Delay
    _severity: Severity | None
    _frequency: Frequency | None
    _policies: Policies | None = None

    def __init__(
        self,
        features: Sequence[str] = (),
        *,
        family: Family | str = "bdegp",
        severity: Family | str | None = "tg-lrmoe",
        network: Network | None = _NETWORK,
        frequency_network: Network | None = None,
        intensity: Literal["fitted", "uniform"] = "fitted",
        period: int = 365,
        country: str | None = None,
        limit: float | str | None = None,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        self.features, self.family, self.severity = features, family, severity
        self.network, self.frequency_network = network, frequency_network
        self.intensity, self.period, self.country, self.limit = intensity, period, country, limit
        self.seed, self.device = seed, device

    def fit(self, claims: Any, valuation: Any = None, policies: Any = None) -> Self:
        """Fit to the claims reported by the valuation date, by default that of the last report.

        `claims` and `policies` are what `read_claims` and `read_policies` give, or take.
        """
        history, encoder = self._begin(claims, valuation, policies)
        delay = Delay.fit_global(history, get_family(self.family), encoder, self.device)
        if self.network is not None:
            delay = self._train(history, delay, self.network)
        self._finish(history, delay, self._fit_severity(history))
        self._policies = history.policies
        return self

    def prepare(
        self, claims: Any, valuation: Any = None, policies: Any = None
    ) -> tuple["LawModule", "LawData"]:
        """The delay network and its data, for a `Trainer` of your own.

        The module starts from the global fit, and its checkpoints hold the whole model.
        """
        from microreserve.nn import LawData, LawModule

        model, settings = copy.copy(self), self.network or _NETWORK
        history, encoder = model._begin(claims, valuation, policies)
        family, times = get_family(self.family), (history.first, history.span)
        severity = cache(lambda: model._fit_severity(history))

        def export(network: LawNetwork) -> tuple[str, dict[str, Any]]:
            trained = LawNetwork.from_state(copy.deepcopy(network.state()))
            delay = Delay(trained.head.fit, encoder, *times, trained).to(self.device)
            model._finish(history, delay, severity())
            return self.kind, model._state()

        inputs = Delay.inputs_of(history, encoder, "cpu")
        split: dict[str, Any] = {
            "validation": settings.validation,
            "batch_size": settings.batch_size,
        }
        data = LawData(inputs, observe(history, family, "cpu"), seed=self.seed, **split)
        with seeded(self.seed):
            body = EmbeddingMLP(inputs.numbers.shape[1], encoder.levels, settings)
        start = lambda: Delay.fit_global(history, family, encoder, "cpu").fit  # noqa: E731
        return LawModule(body, start, settings, export=export), data

    @property
    def frequency_(self) -> pd.DataFrame:
        """The linear fit of the claims for each policy; empty without policies."""
        return pd.DataFrame() if self._frequency is None else self._frequency.effects()

    def _check_settings(self) -> None:
        if self.intensity not in ("fitted", "uniform"):
            raise unknown("intensity", self.intensity, ["fitted", "uniform"])
        if not self.period >= 1:
            raise InputError(f"The period must be at least one day, not {self.period}.")
        public_holidays(self.country, np.zeros(0, "M8[D]"))

    def _begin(self, claims: Any, valuation: Any, policies: Any) -> tuple[History, Encoder]:
        self._check_settings()
        claims, policies = Origin.read(claims, policies)
        history = History.of(claims, valuation, policies, listed(self.features))
        history.require_enough()
        limit = amounts.limit_of(history, self.limit)
        amounts.limits(history.frame, limit)
        names = [history.column(name) for name in listed(self.features)]
        encoder = Encoder.fit(history.frame, names, (self.network or _NETWORK).min_count)
        self.warnings_, self.training_ = [], pd.DataFrame()
        self.gain_: float | None = None
        used = [name for name in (*encoder.names, limit) if isinstance(name, str)]
        self._origin = Origin.of(claims, history, used, valuation is not None)
        for note in history.notes + encoder.notes:
            self._warn(note)
        return history, encoder

    def _train(self, history: History, delay: Delay, settings: Network) -> Delay:
        from microreserve.nn.training import train

        trained = train(
            delay.fit,
            Delay.inputs_of(history, delay.encoder, self.device),
            delay.encoder.levels,
            observe(history, delay.fit.family, self.device),
            settings,
            seed=self.seed,
            score=scorer(settings.selection, history, delay, self.period, self.device),
        )
        self.training_, self.gain_ = pd.DataFrame(trained.history), trained.gain
        if trained.network is None and delay.encoder.names:
            self._warn(
                "The network did not beat the global fit on held-out claims, so the global fit "
                "is used: the features do not move the delay."
            )
        return replace(delay, network=trained.network)

    def _fit_severity(self, history: History) -> Severity | None:
        if self.severity is None or "amount" not in history.frame:
            return None
        (rows, notes), limit = amounts.usable(history), amounts.limit_of(history, self.limit)
        severity, paid = None, int((history.frame["amount"] > 0).sum())
        if paid < FEWEST_AMOUNTS:
            notes = [
                f"No cost is given: {paid} amounts are above 0, and it takes {FEWEST_AMOUNTS}."
            ]
        else:
            names = [history.column(name) for name in listed(self.features)]
            family = get_family(self.severity)
            severity = Severity.of(history, rows, family, names, limit, self.seed, self.device)
            notes += severity.review(history.frame, history.delay)
        for note in notes:
            self._warn(note)
        return severity

    def _finish(self, history: History, delay: Delay, severity: Severity | None) -> None:
        frequency = None
        if history.policies is not None and self.intensity == "fitted":
            pace, names = np.ones(history.span), delay.encoder.names
            pattern = Pattern.of(delay, history, pool_count(history), pace, self.device)
            settings = self.frequency_network
            frequency = Frequency.of(history, pattern, names, settings, self.seed, self.device)
            if not frequency.fit.converged:
                self._warn("The fit of the claims for each policy did not converge.")
            if settings is not None and frequency.network is None:
                self._warn("The frequency network gained nothing, so the linear fit is used.")
        if not delay.fit.converged:
            self._warn("The global fit of the delays did not converge.")
        self._delay, self._severity, self._frequency = delay, severity, frequency
        self.valuation_, self.family_ = history.valuation, delay.fit.family

    def forecast(
        self,
        claims: Any,
        valuation: Any = None,
        policies: Any = None,
        *,
        horizon: int | None = None,
        paths: int = 50_000,
    ) -> Forecast:
        """What is reported after the valuation date, within `horizon` days or to ultimate.

        The fitted delay, frequency and severity stay as they are; how many accidents there were,
        and when, is read from these claims. The valuation is by default that of the fit or, if
        the claims are newer than those that the fit was given, their last report.
        """
        self._require_fit()
        if not isinstance(paths, int) or paths < 1000:
            raise InputError(f"A range needs at least 1,000 paths, not {paths}.")
        check("paths", paths)
        claims, policies = Origin.read(claims, policies, self._origin)
        valuation, notes = self._origin.valuation_for(claims, valuation)
        history = self._history(claims, valuation, policies)
        history.until(horizon)
        delay, pricing = self._delay.to(self.device), None
        if self.intensity == "uniform":
            outlook = Outlook.uniform(history, delay, self.period, self.seed, self.device)
        else:
            fitted = delay, self._frequency, self.country
            outlook = Outlook.fitted(history, *fitted, self.seed, self.device)
        if self._severity is not None:
            pricing = Pricing(outlook, self._severity.to(self.device), self.seed)
        forecast = Forecast(outlook, pricing, horizon, paths, self.seed)
        forecast.warnings = [*notes, *history.notes, *self._review(history, forecast)]
        announce(note for note in forecast.warnings if note not in self.warnings_)
        return forecast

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
    ) -> pd.DataFrame:
        """The table of a `forecast`: a row for each accident period and segment."""
        forecast = self.forecast(claims, valuation, policies, horizon=horizon)
        return forecast.table(by, grain, year_end, level)

    def _history(self, claims: Claims, valuation: Any, policies: Policies | None) -> History:
        # The policies of the fit say nothing of later cover.
        if policies is None and (valuation or claims["report_date"].max()) <= self.valuation_:
            policies = self._policies
        self._origin.require_columns(claims, policies)
        history = History.of(claims, valuation, policies, self._delay.encoder.names)
        history.require_enough()
        self._origin.require_clock(history)
        return history

    def _review(self, history: History, forecast: Forecast) -> list[str]:
        notes = (
            [] if self._origin.is_same(history) else self._delay.encoder.surprises(history.frame)
        )
        later, fitted = (history.valuation - self.valuation_).days, f"{self.valuation_:%Y-%m-%d}"
        if later < 0:
            notes.append(
                f"The model was fitted on claims reported up to {fitted}, after this valuation "
                "date, so it knows the future. To test it on the past, use a backtest."
            )
        elif later > min(1.5 * YEAR, self._delay.span * history.clock.days / 2):
            notes.append(f"The model was fitted at {fitted}, {later:,} days earlier. Fit it again.")
        if self._frequency is not None and history.policies is None:
            notes.append(
                "The model was fitted with policies and has none now, so the claims alone say how "
                "many accidents there were. Pass --policies to use them."
            )
        return notes + forecast._review()

    def _state(self) -> dict[str, Any]:
        settings = self.get_params()
        settings |= {"features": listed(self.features), "device": "cpu"}
        for name in ("family", "severity"):
            if isinstance(settings[name], Family):
                settings[name] = settings[name].state()
        for name in ("network", "frequency_network"):
            settings[name] = settings[name] and asdict(settings[name])
        parts = {name: getattr(self, f"_{name}") for name in _PARTS}
        return {
            "settings": settings,
            "origin": asdict(self._origin),
            "training": self.training_.to_dict("list"),
            "gain": self.gain_,
            "warnings": list(dict.fromkeys(self.warnings_)),
            **{name: part and part.state() for name, part in parts.items()},
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        settings = dict(state["settings"])
        for name in ("family", "severity"):
            if isinstance(settings[name], dict):
                settings[name] = get_family(**settings[name])
        for name in ("network", "frequency_network"):
            settings[name] = settings[name] and Network(**settings[name])
        model = cls(**settings)
        for name, part in _PARTS.items():
            setattr(model, f"_{name}", state[name] and part.from_state(state[name]))
        model._origin = Origin(**state["origin"])
        model.valuation_ = pd.Timestamp(model._origin.valuation)
        model.family_, model.warnings_ = model._delay.fit.family, state["warnings"]
        model.training_, model.gain_ = pd.DataFrame(state["training"]), state["gain"]
        return model
