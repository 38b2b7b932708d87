"""What a title or a header says about a triangle's values."""

import re

_INCREMENTAL = re.compile(
    r"incr[eé]ment|inkrement|\binc(r|rem)?\b|\b(non|not|un|de)\W?cumul|movement|"
    r"(during|in) (the |each )?(year|period|quarter|month)\b|per (period|quarter|month)"
)
_CUMULATIVE = re.compile(r"[ck]umul|\bcum\b|to date|\bitd\b")
_PAID = re.compile(r"(?<!un)paid|payment|paiement|zahlung")
_INCURRED = re.compile(
    r"(?<!year )(?<!years )(?<!were )incurred(?! year)|reported (claims|loss)|"
    r"estimates? of (\w+ ){0,3}(claims|loss|cost)"
)


def says_incremental(title: str) -> bool | None:
    """Whether a title or a header calls the values incremental or cumulative; None for neither."""
    words = _words(title)
    incremental = _INCREMENTAL.search(words) is not None
    cumulative = _CUMULATIVE.search(re.sub(r"\b(non|not|un|de)\W?cumul", "", words)) is not None
    return incremental if incremental != cumulative else None


def says_measure(title: str) -> str | None:
    """Whether a title or a header calls the values "paid" or "incurred"; None for neither."""
    paid, incurred = (bool(form.search(_words(title))) for form in (_PAID, _INCURRED))
    return None if paid == incurred else "paid" if paid else "incurred"


def stated_date(title: str) -> str | None:
    """The date in a title such as "Paid as at 30 September 2024"."""
    found = re.search(r"\b(?:at|of|to|ended) (\w+\W{1,2}\w+\W{1,2}\d{4}|\d{4}-\d\d-\d\d)", title)
    return found[1] if found else None


def _words(title: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", title).casefold()
