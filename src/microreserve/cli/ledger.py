"""The options for transactions and for the close, which `reserve`, `predict` and others share."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, BeforeValidator, TypeAdapter

from microreserve.cli.config import BaseConfig, InputFile, option
from microreserve.cli.options import LAYOUT, Column, ReadingClaims
from microreserve.errors import InputError

if TYPE_CHECKING:
    from microreserve.data import Claims, Transactions

_COLUMNS = ("date", "paid", "paid_to_date", "case_reserve", "incurred")


class ReadingLedger(ReadingClaims):
    """How to read claims with their payments and case reserves."""

    transactions: InputFile | None = option(
        None,
        "--transactions",
        "FILE",
        "Payments and case reserves, for the whole reserve. It may be the claims file itself.",
    )
    date: str | None = option(
        None, "--date", "COL", "The day of each payment or evaluation.  [default: date]"
    )
    paid: str | None = option(None, "--paid", "COL", "Each payment.  [default: paid]")
    paid_to_date: str | None = option(
        None, "--paid-to-date", "COL", "Instead of --paid: all that is paid so far."
    )
    case_reserve: Column = option(
        None,
        "--case-reserve",
        "COL",
        "The case reserve after each row.  [default: case_reserve, or none]",
    )
    incurred: Column = option(
        None, "--incurred", "COL", "Instead of --case-reserve: paid so far plus the case reserve."
    )
    transactions_sheet: str | None = option(
        None, "--transactions-sheet", "NAME", "The sheet of the transactions, in a workbook."
    )

    def read_ledger(
        self, path: Path, claims: dict[str, Any], transactions: dict[str, Any]
    ) -> tuple[Claims, Transactions | None]:
        """The claims in `path` and any transactions; options override the saved arguments given."""
        from microreserve.data import read_transactions
        from microreserve.data.ledger import read_both

        own = self.given(*_COLUMNS)
        if self.transactions is None:
            if unused := [*own, *self.given("transactions_sheet")]:
                flag = unused[0].replace("_", "-")
                raise InputError(f"--{flag} describes the transactions: pass --transactions too.")
            return self.read_claims(path, **claims), None
        if self.claim_id is False:
            raise InputError("--transactions needs the column of the claim: pass --claim-id COL.")
        if self.amount:
            raise InputError("With --transactions, the costs come from them: leave out --amount.")
        for pair in (_COLUMNS[1:3], _COLUMNS[3:]):  # either of a pair replaces what was saved
            if own.keys() & pair:
                transactions = transactions | dict.fromkeys(pair)
        own |= self.given("claim_id", "date_format", "strict", *LAYOUT)
        one_listing = path.samefile(self.transactions) and self.transactions_sheet in (
            None,
            self.sheet,
        )
        if one_listing:
            own |= self.given("close", "sheet")
        elif self.transactions_sheet:
            own["sheet"] = self.transactions_sheet
        moves = self._read(read_transactions, self.transactions, transactions | own)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", '(?i)The column "amount" was not chosen')
            if one_listing:
                warnings.filterwarnings("ignore", '".*" repeats, so')
            listed = self.read_claims(path, **claims | {"amount": False, "count": False})
        return read_both(listed, moves)[:2]


def _rate_or_file(value: Any) -> Any:
    """A rate stays as it was written, even once a config has put its folder in front."""
    from microreserve.reserving.rates import is_rate

    if not isinstance(value, str | Path):
        return value
    if is_rate(name := Path(value).name) and not Path(value).is_file():
        return name
    return TypeAdapter(InputFile).validate_python(value)


class Closing(BaseConfig):
    """What a quarter's close adds to a reserve."""

    discount: Annotated[Path | float | str | None, BeforeValidator(_rate_or_file)] = option(
        None, "--discount", "RATE", "A yearly rate such as 0.04, or a file of years and spot rates."
    )
    inflation: float | str | None = option(
        None, "--inflation", "RATE", "Yearly, from the valuation on.  [default: as found]"
    )
    retention: float | None = option(
        None, "--retention", "AMOUNT", "What the insurer keeps of each claim's whole cost.", gt=0
    )
    previous: Annotated[Path, AfterValidator(Path.expanduser)] | None = option(
        None, "--previous", "DIR", "The results of the last close, to explain the movement from."
    )

    def assumptions(self) -> dict[str, Any]:
        """The arguments for a forecast."""
        from microreserve.reserving.rates import Discount, checked_rate

        given: dict[str, Any] = self.model_dump(include={"retention"}, exclude_none=True)
        if self.discount is not None:
            given["discount"] = Discount.of(self.discount)
        if self.inflation is not None:
            given["inflation"] = checked_rate(self.inflation, "inflation")
        return given

    def check(self) -> None:
        super().check()
        self.assumptions()
        if self.previous and self.previous.resolve() == self.out.resolve():
            raise InputError(
                f"This run would replace the previous one in {self.out}. Choose another --out."
            )

    def inputs(self) -> list[Path]:
        return [path for path in super().inputs() if path != self.previous]
