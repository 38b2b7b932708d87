"""The part of a reserve's page on the unreported claims' fit, and on what it assumes."""

from collections.abc import Mapping

import pandas as pd

from microreserve.report import reserve_plots as plots
from microreserve.report.ascent import ascent_blocks
from microreserve.report.blocks import Block, Heading, Plot, Table, Text
from microreserve.reserving import Forecast
from microreserve.reserving.priors import TIMES_LARGEST
from microreserve.text import show

_SHOCKS = {
    "step": "The number of accidents stepped up or down",
    "storm": "A peak or a gap in the accidents",
    "speed step": "The speed of reporting changed",
    "catching up": "A backlog was cleared; its claims are put back to when they fell due",
    "backlog": "Reports began to be held back",
}


def fit_blocks(forecast: Forecast, tables: Mapping[str, pd.DataFrame]) -> list[Block]:
    """The fit beside the claims; `tables` holds the forecast's diagnostics."""
    parts = forecast.model.parts_
    delay, family = parts["delay"], parts["delay"].family.name.upper()
    law = f"One {family} law serves all claims."
    if delay.body_name == "network":
        law = f"A network sets the {family} law of each claim from its features and accident date."
    if delay.gain is not None:
        law += (
            " On held-out claims, the network's log-likelihood less that of one law was "
            f"{delay.gain:+.4f} a claim."
        )
    blocks: list[Block] = [
        Heading("Accidents and delays"),
        Text(law),
        Plot(
            plots.timing(forecast.accidents(), tables["delays"]),
            "Left: the gap between the two lines is what is unreported. Right: the whole model "
            "corrects the delay law where the claims disagree with it.",
        ),
    ]
    if "shocks" in tables:
        shocks = {
            "About": tables["shocks"]["date"],
            "Change": tables["shocks"]["kind"].map(_SHOCKS),
        }
        blocks.append(Table(pd.DataFrame(shocks), "Sudden changes that the claims show."))
    if "calendar" in tables:
        caption = "How many reports are booked, against an average day."
        table = tables["calendar"].rename(columns=str.capitalize)
        blocks.append(Table(table, caption, {"Pace": "{:.2f}"}))
    if "replays" in tables:
        caption = (
            "The count forecast again at past dates, with today's laws, and what came by now or "
            "within the horizon. Misses beyond the foreseen error widen the range."
        )
        formats = {"Forecast": "{:,.1f}", "Foreseen error": "{:.0%}"}
        table = tables["replays"].rename(columns={"deviation": "foreseen error"})
        blocks.append(Table(table.rename(columns=str.capitalize), caption, formats))
    if "amounts_by_quantile" in tables:
        blocks += [
            Heading("Amounts"),
            Plot(plots.amounts(tables), "Reported claims against the fit."),
        ]
    fits = {
        name.capitalize(): parts[name].estimate for name in ("delay", "severity") if name in parts
    }
    return blocks + ascent_blocks(fits)


def assumptions(forecast: Forecast) -> list[str]:
    """What the forecast of the unreported claims takes for granted."""
    model, snapshot, costs = forecast.model, forecast.snapshot, forecast.unreported.costs
    since = snapshot.claims.reported_since
    items = [
        "The file holds every claim reported "
        + (f"from {since:%Y-%m-%d} to" if since else "by")
        + " the valuation date.",
        "Claims still to come will be reported as like claims have been of late. A change that "
        "has left no trace in the data cannot be foreseen.",
        "Delays longer than the history cannot be seen. Their share continues the fitted tail.",
    ]
    if snapshot.cover_ends is not None:
        items.append(f"No accident happens after {snapshot.cover_ends:%Y-%m-%d}.")
    if model.intensity == "uniform":
        items += [
            f"Accidents are spread evenly within periods of {model.period} days.",
            "The range holds chance and the doubt in each period's level, but none in the delays.",
        ]
    else:
        follows = "the policies in force, times " if snapshot.policies is not None else ""
        holidays = f", the public holidays of {model.country}" if model.country else ""
        items += [
            f"Accidents follow {follows}a level that moves as fast as the claims show it to.",
            f"Weekdays{holidays}, monthly batches and slow weeks move reports, where they show.",
            "The range holds chance, the doubt in the fitted figures, and what the model missed at "
            "this book's past dates.",
        ]
    if costs is not None:
        limit = costs.severity.scales.limit
        items += [
            "Amounts depend on the features, the delay and the accident date. Claims without an "
            "amount cost what like claims do.",
            f"The fitted law of amounts is cut off at {TIMES_LARGEST} times the largest seen"
            + ("." if limit is None else f", and at the limit ({show(limit)})."),
        ]
    return items
