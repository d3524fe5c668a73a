"""Public facts that may change while the network runs: tariff, limits, members and window.

Each key holds (version, author, value) and the highest wins, so agents that have exchanged their
terms in any order hold the same.
"""

from typing import Any

from peerwatt.protocol.errors import PeerError

SharedSettings = dict[str, tuple[int, str, Any]]

ENROLLED = "enrolled"  # how many agents have ever been members
WINDOW = "window"
LEFT = "left/"  # followed by an id


def merged(ours: SharedSettings, theirs: SharedSettings) -> SharedSettings:
    """`ours` itself when theirs add nothing."""
    newer = {
        key: entry
        for key, entry in theirs.items()
        if key not in ours or (entry != ours[key] and _order(entry) > _order(ours[key]))
    }
    return ours | newer if newer else ours


def _order(entry: tuple[int, str, Any]) -> tuple[int, str, str]:
    return entry[0], entry[1], repr(entry[2])


def changed(
    settings: SharedSettings, values: dict[str, Any], author: str, now: float
) -> SharedSettings:
    """Versions follow the clock, so of two changes made in a partition the later one stays."""
    stamp = int(now * 1000)
    return settings | {
        key: (max(stamp, settings[key][0] + 1 if key in settings else 1), author, value)
        for key, value in values.items()
    }


def counter(key: str, count: int) -> SharedSettings:
    """A term that only grows, and reads the same whoever writes it."""
    return {key: (count, "", count)}


def values(settings: SharedSettings) -> dict[str, Any]:
    return {key: entry[2] for key, entry in settings.items()}


def count(settings: SharedSettings, key: str) -> int:
    return settings[key][0] if key in settings else 0


def has_left(settings: SharedSettings, agent: str) -> bool:
    return LEFT + agent in settings and bool(settings[LEFT + agent][2])


def head_count(settings: SharedSettings) -> int:
    gone = sum(bool(entry[2]) for key, entry in settings.items() if key.startswith(LEFT))
    return count(settings, ENROLLED) - gone


def from_wire(raw: dict[str, Any]) -> SharedSettings:
    for key, entry in raw.items():
        if type(key) is not str or type(entry) is not list or len(entry) != 3:
            raise PeerError("a term has the wrong shape")
        if type(entry[0]) is not int or not 0 <= entry[0] < 2**62 or type(entry[1]) is not str:
            raise PeerError(f"the term {key[:80]!r} has a wrong version")
        if key in (ENROLLED, WINDOW) and (type(entry[2]) is not int or entry[2] != entry[0]):
            raise PeerError(f"the term {key!r} must equal its version")
        if key.startswith(LEFT) and type(entry[2]) is not bool:
            raise PeerError(f"the term {key[:80]!r} must be true or false")
    return {key: (entry[0], entry[1], entry[2]) for key, entry in raw.items()}
