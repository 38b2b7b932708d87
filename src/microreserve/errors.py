"""What can go wrong: bad input, a failed fit, or a result that needs a second look."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data or the request cannot be used; the message says where and how to mend it."""


class FitError(RuntimeError):
    """A fit or a forecast failed, so there is no figure to give."""


class MicroreserveWarning(UserWarning):
    """A result was given, but something about it should be checked before it is used."""


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = get_close_matches(str(name).casefold(), folded, n=1)
    hint = f' Did you mean "{folded[nearest[0]]}"?' if nearest else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return InputError(f'Unknown {what} "{name}".{hint} Choose from: {listed}.')
