"""The one tree of errors. Our user's mistakes and a peer's are different exceptions."""

from collections.abc import Sequence


class PeerwattError(Exception):
    """An expected failure, with a message written for the user."""


class InputError(PeerwattError, ValueError):
    """A file, option or model is wrong. The message names the place and the cause."""


class InfeasibleError(PeerwattError):
    """An agent's own limits contradict each other, whatever the others do."""


class SolverError(PeerwattError):
    """No solver could finish a local problem."""


class PeerError(PeerwattError):
    """A peer broke the wire protocol. Only its link is closed."""


def first_few(items: Sequence[str], most: int = 5, separator: str = ", ", total: int = 0) -> str:
    """A list that keeps a message short: "a, b, c and 4 more".

    `total` is the whole list's length, if `items` are only its start.
    """
    rest = max(total, len(items)) - most
    return separator.join(items[:most]) + (f" and {rest} more" if rest > 0 else "")
