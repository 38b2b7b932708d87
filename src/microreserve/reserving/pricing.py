"""What the claims of an outlook cost."""

import numpy as np
import torch
from scipy.sparse import csr_array

from microreserve.distributions.likelihood import distinct_rows
from microreserve.fitters.seeds import seeded
from microreserve.fitters.smoothing import DRAWS
from microreserve.reserving import amounts
from microreserve.reserving.outlook import Outlook
from microreserve.reserving.severity import Severity

_SAMPLE = 200_000  # amounts that stand for their distribution


class Pricing:
    """The mean amount of every cell of an outlook, with draws of its error and of the amounts."""

    def __init__(self, outlook: Outlook, severity: Severity, seed: int) -> None:
        self.outlook, self.severity, self.seed = outlook, severity, seed
        history, self.bins = outlook.history, outlook.intensity.bins
        limits = amounts.limits(history.frame, severity.limit)
        features = severity.encoder.encode(history.frame)
        alike = distinct_rows(torch.tensor(limits), *features.numbers.T, *features.categories.T)
        first, self.kind = (each.numpy() for each in alike)
        self.design = severity.encoder.design(history.frame.iloc[first]).numpy()
        self.limits, self.delays = limits[first], _middle(self.bins[:-1], self.bins[1:])
        by_feature, by_drift, by_delay, by_time = severity.split(severity.mean)
        self.factors = (
            np.exp(self.design @ by_feature),
            np.exp(severity.delay_columns(self.delays) @ by_delay),
        )
        means = [
            severity.limited_mean(self.design, np.full(len(first), delay), self.limits)
            for delay in self.delays
        ]
        self.means = np.stack(means, 1) * np.outer(*self.factors)  # [kinds of claim, bins]
        shape = outlook.group.max() + 1, len(first)
        # Each reported claim stands in for others with its features' effects as they were then.
        waves = severity.waves(history.accident + history.first)
        drift = self.design @ by_drift.reshape(-1, waves.shape[1])
        self.drift = np.exp(np.sum(drift[self.kind] * waves, 1))
        mix, priced, *waved = (
            csr_array((outlook.share * x, (outlook.member, self.kind)), shape)
            for x in (1, self.drift, *waves.T)
        )
        drifting = np.stack([each @ self.design for each in waved], -1).reshape(shape[0], -1)
        self.columns = np.hstack([mix @ self.design, drifting])  # the mean of each group
        self.prices = priced @ self.means
        self.prices[mix.sum(1) == 0] = 1  # a group with no claims expects none
        self.slopes = np.gradient(np.log(self.prices), np.log1p(self.delays), axis=1)
        self.times = severity.time_columns(np.arange(history.span) + history.first)
        self.trend = np.exp(self.times @ by_time)

    def cost(self, claims: np.ndarray, start: float, end: float) -> np.ndarray:
        """The cost of the claims that the outlook expects between two ticks."""
        ticks, group = np.arange(len(self.trend))[:, None], self.outlook.group
        # The window of reports cuts some bins short, which moves their mean delay.
        edges = self.bins.clip(start - ticks, end - ticks)
        shift = np.log1p(_middle(edges[:, :-1], edges[:, 1:])) - np.log1p(self.delays)
        prices = self.prices[group] * np.exp(self.slopes[group] * shift.clip(-1, 1))
        return claims * prices * self.trend[:, None]

    def share(self, claims: np.ndarray) -> np.ndarray:
        """How much of its group's cost each reported claim stands for."""
        outlook, weight = self.outlook, np.zeros(len(self.kind))
        for due, means in zip(outlook.by_group(claims).T + 1e-300, self.means.T, strict=True):
            weight += due[outlook.member] / 1e-100 * means[self.kind]
        weight *= outlook.share * self.drift
        return weight / np.bincount(outlook.member, weight)[outlook.member]

    def errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draws of the error in the log mean amount: by group, by bin and by accident tick."""
        root = self.severity.root
        noise = np.random.default_rng([self.seed, 1]).standard_normal((DRAWS, len(root)))
        *by_feature, by_delay, by_time = self.severity.split(noise @ root)
        delays = self.severity.delay_columns(self.delays)
        return np.hstack(by_feature) @ self.columns.T, by_delay @ delays.T, by_time @ self.times.T

    def sample(self, claims: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Amounts of unreported claims, and the reported claim that each is like."""
        outlook, random = self.outlook, np.random.default_rng([self.seed, 2])
        due = outlook.by_group(claims) + 1e-300
        trend = outlook.by_group(claims.sum(-1) * self.trend) / due.sum(1)
        chance = outlook.share * due.sum(1)[outlook.member]
        like = random.choice(len(chance), _SAMPLE, p=chance / chance.sum())
        group, kind = outlook.member[like], self.kind[like]
        passed = (due.cumsum(1) / due.sum(1, keepdims=True))[group, :-1]
        late = np.sum(passed < random.random((_SAMPLE, 1)), 1)
        with seeded(self.seed):
            drawn = self.severity.draw(self.design[kind], self.delays[late], self.limits[kind])
        return drawn * self.factors[0][kind] * self.factors[1][late] * trend[group] * self.drift[
            like
        ], like


def _middle(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The typical whole delay from `lower` to before `upper`."""
    return np.sqrt((lower + 1) * np.minimum(upper, 2 * lower + 2).clip(lower + 1)) - 1
