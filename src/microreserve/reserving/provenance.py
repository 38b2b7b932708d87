"""What a model remembers of the data it was fitted on, to read and check newer data alike."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import pandas as pd

from microreserve.data import Claims, Policies, read_claims, read_policies
from microreserve.data.files.columns import matching
from microreserve.data.files.dates import parse_date
from microreserve.errors import InputError, setting
from microreserve.reserving.snapshot import Snapshot

_OF_ONE_FILE = ("sheet", "encoding", "decimal", "date_format")
_COLUMNS = ("amount", "policy_id", "claim_id", "close", "count", "limit", "exposure")
_OF_ANY_TABLE = ("since", "reported_since", "categorical")
_OF_TRANSACTIONS = ("claim_id", "date", "paid", "paid_to_date", "case_reserve", "incurred")


@dataclass(frozen=True)
class Provenance:
    """The readers' options, the dates, and the `columns` in use that only the policies had."""

    claims: dict[str, Any]
    policies: dict[str, Any]
    suffix: str
    columns: list[str]
    unit: str
    valuation: str
    chosen: bool  # whether the user gave the valuation
    last_report: str  # of the file, also after the valuation
    reported: int
    transactions: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, claims: Claims, snapshot: Snapshot, used: list[str], chosen: bool) -> Self:
        """`used` are the columns that the model needs."""
        return cls(
            dict(claims.options),
            dict(snapshot.policies.options) if snapshot.policies is not None else {},
            Path(claims.name).suffix,
            [name for name in used if not matching(claims.frame, name)],
            snapshot.clock.unit,
            f"{snapshot.valuation:%Y-%m-%d}",
            chosen,
            f"{claims['report_date'].max():%Y-%m-%d}",
            len(snapshot),
        )

    def options(self, source: Any, role: str = "claims") -> dict[str, Any]:
        """The reader's options for a new source. Those of the format serve only a like file."""
        saved = getattr(self, role)
        if isinstance(source, pd.DataFrame) and role == "transactions":
            named = [saved.get(key) for key in _OF_TRANSACTIONS]
            if not all(matching(source, name) for name in named if name):
                return {}  # its columns have their default names
        elif isinstance(source, pd.DataFrame):
            renamed = {"claims": {"accident_date", "report_date"}, "policies": {"start_date"}}[role]
            if renamed <= set(source):
                counted = {"count": "count"} if saved.get("count") and "count" in source else {}
                # The table may be a checked one, whose columns have all been renamed.
                named = [key for key in _COLUMNS if saved.get(key) is not None]
                still = [key for key in named if not saved[key] or matching(source, saved[key])]
                kept = [key for key in (*_OF_ANY_TABLE, *still) if key in saved]
                return counted | {key: saved[key] for key in kept}
        alike = isinstance(source, str | Path) and Path(source).suffix == self.suffix
        return {key: x for key, x in saved.items() if alike or key not in _OF_ONE_FILE}

    @staticmethod
    def read(
        claims: Any, policies: Any, like: "Provenance | None" = None
    ) -> tuple[Claims, Policies | None]:
        """Claims and policies from any source."""
        claims = read_claims(claims, **(like.options(claims) if like else {}))
        if policies is None:
            return claims, None
        return claims, read_policies(
            policies, **(like.options(policies, "policies") if like else {})
        )

    def valuation_for(self, claims: Claims, given: Any) -> tuple[pd.Timestamp | None, list[str]]:
        """The valuation for these claims, None being their last report, and a note if in doubt."""
        if given is not None:
            return parse_date(given, setting("valuation"), None), []
        if not self.chosen or not len(claims):
            return None, []
        if claims["report_date"].max() <= pd.Timestamp(self.last_report):
            return pd.Timestamp(self.valuation), []
        return None, [
            "These claims are newer than those of the fit, so they are valued at their last "
            f"report, not at {self.valuation}. Pass a valuation to choose the date."
        ]

    def require_columns(self, claims: Claims, policies: Policies | None) -> None:
        """Refuse claims that lack what came from the policies."""
        for name in self.columns if policies is None else ():
            if not matching(claims.frame, name):
                raise InputError(
                    f'The model takes "{name}" from the policies: pass {setting("policies")}.'
                )

    def require_clock(self, snapshot: Snapshot) -> None:
        """Refuse dates of another resolution, since the delays were fitted in its unit."""
        if snapshot.clock.unit != self.unit:
            raise InputError(
                f"The model was fitted on dates that give the {self.unit}, and these give the "
                f"{snapshot.clock.unit}. Fit it again on these."
            )
