"""What can go wrong, and how a message names what would mend it."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

_AT_COMMAND = ContextVar("at_command", default=False)
_MOST_LISTED = 30  # names to choose from, in one message


class InputError(ValueError):
    """The data or the request cannot be used; the message says where and how to mend it."""


class FitError(RuntimeError):
    """A fit or a forecast failed, so there is no figure to give."""


class MicroreserveWarning(UserWarning):
    """A result was given, but something about it should be checked before it is used."""


@contextmanager
def command_wording(on: bool = True) -> Iterator[None]:
    """Within this block, messages name the command's options and not Python's arguments."""
    token = _AT_COMMAND.set(on)
    try:
        yield
    finally:
        _AT_COMMAND.reset(token)


def at_command() -> bool:
    """Whether messages are for a user of the command."""
    return _AT_COMMAND.get()


def worded(python: str, command: str) -> str:
    """The one of two wordings that suits the user, where `setting` cannot give both."""
    return command if at_command() else python


def setting(name: str, value: object = None, *, flag: str | None = None) -> str:
    """An argument as its user would write it, in Python or at the command.

    True is a switch, and False the option's `none`. `flag` is the option, if it has another name.

    >>> setting("date_format"), setting("since", "2020-01-01"), setting("strict", True)
    ('`date_format`', 'since="2020-01-01"', 'strict=True')
    >>> with command_wording():
    ...     setting("date_format"), setting("since", "2020-01-01"), setting("strict", True)
    ('--date-format', '--since 2020-01-01', '--strict')
    """
    if hasattr(value, "strftime"):
        value = value.strftime("%Y-%m-%d")
    written = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)
    if not at_command():
        return f"`{name}`" if value is None else f"{name}={written}"
    flag = flag or f"--{name.replace('_', '-')}"
    if value is None or isinstance(value, bool):
        return f"{flag} none" if value is False else flag
    bare = re.fullmatch(r"[\w%][\w%/.:-]*", str(value))
    return f"{flag} {value if bare else written}"


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    return InputError(unknown_names(what, [name], known))


def unknown_names(what: str, names: Iterable[object], known: Iterable[object]) -> str:
    """A sentence for each name that does not exist, and then the names to choose from."""
    choices = [str(each) for each in known]
    folded = {each.casefold(): each for each in choices}
    sentences = []
    for name in names:
        nearest = get_close_matches(str(name).casefold(), folded, n=1)
        sentences += [
            f'Unknown {what} "{name}".',
            *(f'Did you mean "{folded[n]}"?' for n in nearest),
        ]
    listed = ", ".join(choices[:_MOST_LISTED]) + (", ..." if len(choices) > _MOST_LISTED else "")
    return " ".join([*sentences, f"Choose from: {listed}."])
