"""How a fit climbed: the EM's iterations, and the polish by Newton's method."""

from collections.abc import Mapping

import numpy as np
from matplotlib.ticker import MaxNLocator

from microreserve.families import Fit
from microreserve.report.blocks import Block, Plot
from microreserve.report.style import BLUE, ORANGE, new_figure


def ascent_blocks(fits: Mapping[str, Fit]) -> list[Block]:
    """One plot, with a panel for each of the named fits that an EM made; or none."""
    climbed = {name: fit for name, fit in fits.items() if fit.em_steps}
    if not climbed:
        return []
    figure, panels = new_figure(1, len(climbed), height=2.8, squeeze=False)
    for axes, (name, fit) in zip(panels[0], climbed.items(), strict=True):
        gaps = np.array(fit.history) - fit.history[-1]
        steps, turn = np.arange(len(gaps)), fit.em_steps
        axes.plot(steps[: turn + 1], gaps[: turn + 1], ".-", color=BLUE, label="EM", zorder=3)
        if turn < steps[-1]:
            axes.plot(steps[turn:], gaps[turn:], ".-", color=ORANGE, label="Newton's method")
        axes.set_yscale("symlog", linthresh=1)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.set(title=name, xlabel="Iteration", ylim=(min(1.5 * gaps[0], -1.2), 0.2))
        axes.legend(loc="lower right")
    panels[0, 0].set(ylabel="Log-likelihood, less its last value")
    ends = " ".join(
        f"{name}: after {fit.em_steps:,} iteration{'s' * (fit.em_steps > 1)} the EM reached "
        f"{fit.em_log_likelihood:,.2f}, and the fit ended at {fit.log_likelihood:,.2f}."
        for name, fit in climbed.items()
    )
    return [Plot(figure, f"The ascent of the log-likelihood, with any penalty. {ends}")]
