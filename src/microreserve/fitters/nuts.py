"""Pyro's No-U-Turn sampler, started at the mode and whitened by the Laplace covariance."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from typing import NamedTuple

import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.distributions import Distribution
from torch.fx.experimental.proxy_tensor import make_fx

from microreserve.errors import FitError, InputError


@contextmanager
def _validation_kept() -> Iterator[None]:
    """Pyro sets whether all of torch's laws check their arguments, even when it is imported."""
    validating = Distribution._validate_args
    try:
        yield
    finally:
        Distribution.set_default_validate_args(validating)


with _validation_kept():
    import pyro
    from pyro.infer.mcmc import NUTS
    from pyro.ops.stats import effective_sample_size, split_gelman_rubin

Potential = Callable[[Tensor], Tensor]  # minus the log posterior of one unconstrained vector
Slope = Callable[[Tensor], tuple[Tensor, Tensor]]  # the potential and its gradient


class Laplace(NamedTuple):
    """A normal approximation: `centre + factor @ noise`."""

    centre: Tensor
    factor: Tensor

    def sample(self, count: int) -> Tensor:
        noise = torch.randn(count, len(self.centre), dtype=self.centre.dtype)
        return self.centre + noise.to(self.centre.device) @ self.factor.T


class Posterior(NamedTuple):
    """Draws [chains, draws, parameters], and how many of their trajectories diverged."""

    draws: Tensor
    divergences: int


def check_lengths(draws: int, warmup: int, chains: int) -> None:
    """Refuse a run that is too short to tune or to diagnose."""
    for name, value, least in (("draws", draws, 10), ("warmup", warmup, 20), ("chains", chains, 1)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def slope_of(potential: Potential) -> Slope:
    """The potential with its gradient, by autograd; of many points, if the potential takes them."""

    def slope(point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = potential(point)
            return value.detach(), torch.autograd.grad(value.sum(), point)[0]

    return slope


def traced(slope: Slope, example: Tensor) -> Slope:
    """The same function as one recorded graph, which is three times as quick on small data.

    It must not branch on the values of tensors; if it does, recording raises an error.
    """
    graph = make_fx(slope)(example)
    for node in graph.graph.find_nodes(op="call_function", target=torch.ops.aten.detach.default):
        node.replace_all_uses_with(node.args[0])
    graph.graph.eliminate_dead_code()
    graph.recompile()
    with warnings.catch_warnings():
        # Its successor, torch.compile, needs a compiler and takes longer than a whole fit.
        warnings.filterwarnings("ignore", "`torch.jit.trace", DeprecationWarning)
        try:
            script = torch.jit.trace(graph, example, check_trace=False)
        except RuntimeError:  # it lacks a few operations, such as `tensor & False`
            script = graph

    def replay(point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode():
            return script(point)

    return replay


def laplace(slope: Slope, start: Tensor, widest: float = 1.5, steps: int = 400) -> Laplace:
    """The mode and its curvature; no direction gets a standard deviation above `widest`."""

    def objective(point: object) -> tuple[float, object]:
        value, gradient = slope(start.new_tensor(point))
        if not (value.isfinite() and gradient.isfinite().all()):
            return first + 1e6, torch.zeros_like(start).cpu().numpy()  # the line search backs off
        return float(value), gradient.cpu().numpy()

    first = float(slope(start)[0])
    if not math.isfinite(first):
        raise FitError("The data have no probability at the sampler's starting point.")
    found = minimize(
        objective, start.cpu().numpy(), jac=True, method="L-BFGS-B", options={"maxiter": steps}
    )
    mode = start.new_tensor(found.x)
    gradient = slope(mode)[1]
    nudges = 1e-5 * torch.eye(len(mode), dtype=mode.dtype, device=mode.device)
    hessian = torch.stack([slope(mode + nudge)[1] - gradient for nudge in nudges]) / 1e-5
    if not hessian.isfinite().all():
        raise FitError("The posterior has no finite curvature at its mode.")
    curvature, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
    return Laplace(mode, axes / curvature.abs().sqrt().clamp(min=1 / widest))


def growing_posterior(
    slope: Slope, guess: Laplace, *, draws: int, warmup: int, chains: int
) -> Iterator[Posterior]:
    """The posterior again and again, with `draws` more in each chain every time.

    One run of `warmup` steps improves `guess` as the mass matrix. Each chain then starts from
    its own draw of that run, and tunes its step size for a further `warmup / 4` steps.
    """
    seen = guess.centre[None]
    for length in (warmup // 8, warmup // 8, warmup // 4, warmup // 2):
        seen = _Chain(slope, guess, seen[-1], length, depth=5).run(length)[length // 8 :]
        guess = refine(guess, seen, torch.stack([slope(point)[1] for point in seen]))
    starts = seen[torch.linspace(0, len(seen) - 1, chains).long()]
    runs = [_Chain(slope, guess, start, warmup // 4, depth=8) for start in starts]
    for chain in runs:
        chain.run(warmup // 4)
    kept = []
    while True:
        kept.append(torch.stack([chain.run(draws) for chain in runs]))
        divergences = sum(len(chain.kernel.diagnostics()["divergences"]) for chain in runs)
        yield Posterior(torch.cat(kept, 1), divergences)


class _Chain:
    """A chain in the coordinates that `guess` makes standard; its first steps tune it."""

    def __init__(
        self, slope: Slope, guess: Laplace, start: Tensor, tuning: int, depth: int
    ) -> None:
        def whitened(sites: dict[str, Tensor]) -> Tensor:
            white = sites["white"]
            value, gradient = slope(torch.addmv(guess.centre, guess.factor, white.detach()))
            return value + (white - white.detach()) @ (gradient @ guess.factor)

        self.guess = guess
        self.kernel = NUTS(
            potential_fn=whitened,
            step_size=0.25,
            adapt_mass_matrix=False,
            target_accept_prob=0.75,
            max_tree_depth=depth,
        )
        self.sites = {"white": torch.linalg.solve(guess.factor, start - guess.centre)}
        self.kernel.initial_params = self.sites
        with _validation_kept(), pyro.validation_enabled(False):
            self.kernel.setup(tuning)

    def run(self, steps: int) -> Tensor:
        path = []
        with _validation_kept(), pyro.validation_enabled(False):
            for _ in range(steps):
                self.sites = self.kernel.sample(self.sites)
                path.append(self.sites["white"].detach())
        return self.guess.centre + torch.stack(path) @ self.guess.factor.T


def refine(guess: Laplace, points: Tensor, gradients: Tensor) -> Laplace:
    """The geometric mean of the draws' covariance and the inverse of their gradients'.

    For a normal posterior this is exact after a few draws. It is taken along each axis of `guess`
    first, since there may be fewer draws than axes, and then in the directions that they explored.
    """
    white = torch.linalg.solve(guess.factor, (points - points.mean(0)).T)
    pull = guess.factor.T @ (gradients - gradients.mean(0)).T
    scale = (white.norm(dim=1) / pull.norm(dim=1)).sqrt()
    scale = torch.where(scale.isfinite() & (scale > 0), scale, 1).clamp(0.25, 4)  # a stuck chain
    white, pull = white / scale[:, None], pull * scale[:, None]
    ridge = (5 + len(white) / 5) * torch.eye(len(white), dtype=white.dtype, device=white.device)
    spread, stiffness = white @ white.T + ridge, pull @ pull.T + ridge
    root = _power(stiffness, 0.5)
    factor = torch.linalg.solve(root, _power(root @ spread @ root, 0.25))
    return Laplace(points.mean(0), guess.factor * scale @ factor)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.abs() ** exponent @ axes.T


def convergence(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Split R-hat and bulk effective sample size of draws [chains, draws, ...], from their ranks.

    R-hat is the larger of those for location and for spread (Vehtari et al., 2021).
    """

    def scores(values: Tensor) -> Tensor:
        ranks = values.flatten(0, 1).argsort(0).argsort(0).to(values.dtype)
        return torch.special.ndtri((ranks + 5 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape)

    bulk, folded = scores(draws), scores((draws - draws.flatten(0, 1).median(0).values).abs())
    half = draws.shape[1] // 2
    size = effective_sample_size(torch.cat([bulk[:, :half], bulk[:, -half:]]))
    count = draws.shape[0] * draws.shape[1]
    # Antithetic chains can make the estimate huge or negative; Stan caps it in the same way.
    size = count / (count / size).clamp(min=1 / math.log10(count))
    return torch.maximum(split_gelman_rubin(bulk), split_gelman_rubin(folded)), size


def settled(r_hat: float, size: float) -> bool:
    """Whether an R-hat and an effective sample size are good enough to stop at."""
    return r_hat < 1.01 and size >= 400


def doubts(diagnostics: Mapping[str, float], subject: str, draws: int) -> list[str]:
    """A sentence for each sign that the draws do not stand for the posterior."""
    r_hat, size = diagnostics["r_hat"], diagnostics["effective_sample_size"]
    found = []
    if not settled(r_hat, size):
        found.append(
            f"For {subject}, R-hat is {r_hat:.3f} and the effective sample size {size:.0f}; they "
            "should be under 1.01 and at least 400. Raise draws and warmup."
        )
    elif not diagnostics["worst_r_hat"] < 1.05:
        found.append(
            f"The chains disagree on a parameter (R-hat {diagnostics['worst_r_hat']:.2f}). "
            "Raise draws and warmup."
        )
    if diagnostics["divergences"] > 0.005 * draws:
        found.append(
            f"{diagnostics['divergences']} of {draws} trajectories diverged, so the tails of the "
            "posterior may be missed. Raise warmup, or try a simpler model."
        )
    return found


def information_criteria(pointwise: Tensor, at_mean: Tensor) -> dict[str, float]:
    """DIC and WAIC, from log-likelihoods [draws, observations] and those at the posterior mean."""
    deviance = -2 * pointwise.sum(1).mean()
    fitted = (pointwise.logsumexp(0) - math.log(len(pointwise))).sum()
    penalty = deviance + 2 * at_mean.sum()
    return {
        "dic": float(deviance + penalty),
        "effective_parameters": float(penalty),
        "waic": float(-2 * (fitted - pointwise.var(0).sum())),
    }
