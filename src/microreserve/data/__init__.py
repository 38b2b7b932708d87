"""From files to checked claims, policies and tables."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from microreserve.data.claims import Claims, read_claims
    from microreserve.data.files.columns import find_column
    from microreserve.data.limits import Limits
    from microreserve.data.policies import Policies, match_policies, read_policies
    from microreserve.data.table import Table, read_table
    from microreserve.data.transactions import Transactions, read_transactions

__all__ = [
    "Claims",
    "Limits",
    "Policies",
    "Table",
    "Transactions",
    "find_column",
    "match_policies",
    "read_claims",
    "read_policies",
    "read_table",
    "read_transactions",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command can check its limits without pandas.
    if name in __all__:
        for module in ("limits", "files.columns", "table", "claims", "policies", "transactions"):
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
