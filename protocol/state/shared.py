"""The shared settings: the tariff, limits, members and window, which may change while agents run.

Each key holds (version, author, value), and the highest wins. So agents end up with the same
settings, in whatever order they exchange them.
"""

from typing import Any

import msgpack

from peerwatt.protocol.errors import PeerError

SharedSettings = dict[str, tuple[int, str, Any]]

ENROLLED = "enrolled"  # how many agents have ever been members
WINDOW = "window"
FINAL = 2**61  # a version that no clock reaches, for a setting that must never change again
PEAK = "peak"  # [month, the highest total draw in it]
LEFT = "left/"  # followed by an id
# Each is followed by a meter's name, and holds the load that no agent models, by side. The first is
# what plans leave room for. The second is the meter's heartbeat, which is never stored.
UNMODELLED, HEARTBEAT = "unmodelled/", "meter/"


def merged(ours: SharedSettings, theirs: SharedSettings) -> SharedSettings:
    """`ours` itself when theirs add nothing."""
    newer = news(ours, theirs)
    return ours | newer if newer else ours


def news(ours: SharedSettings, theirs: SharedSettings) -> SharedSettings:
    """Those of their entries that win over ours."""
    return {
        key: entry
        for key, entry in theirs.items()
        if key not in ours or (entry != ours[key] and _order(entry) > _order(ours[key]))
    }


def _order(entry: tuple[int, str, Any]) -> tuple[int, str, bytes]:
    return entry[0], entry[1], msgpack.packb(entry[2])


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
    """A setting that only grows. It has no author, so equal counts are equal entries."""
    return {key: (count, "", count)}


def peak(month: int, highest: float) -> SharedSettings:
    """A later month wins, and then the higher draw, since msgpack orders these floats by size."""
    return {PEAK: (month, "", [month, highest])} if highest > 0 else {}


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
        if type(key) is not str or type(entry) not in (list, tuple) or len(entry) != 3:
            raise PeerError("a shared setting has the wrong shape")
        if type(entry[0]) is not int or not 0 <= entry[0] < 2 * FINAL or type(entry[1]) is not str:
            raise PeerError(f"the setting {key[:80]!r} has a wrong version")
        if key in (ENROLLED, WINDOW) and (type(entry[2]) is not int or entry[2] != entry[0]):
            raise PeerError(f"the setting {key!r} must equal its version")
        if key == PEAK and not _is_peak(entry[2]):
            raise PeerError(f"the setting {key!r} must be a month and a power")
        if key.startswith((UNMODELLED, HEARTBEAT)) and not _is_power_by_side(entry[2]):
            raise PeerError(f"the setting {key[:80]!r} must be a power for each side")
        if key.startswith(LEFT) and type(entry[2]) is not bool:
            raise PeerError(f"the setting {key[:80]!r} must be true or false")
    return {key: (entry[0], entry[1], entry[2]) for key, entry in raw.items()}


def _is_peak(value: Any) -> bool:
    is_pair = type(value) is list and list(map(type, value)) == [int, float]
    return is_pair and bool(0 < value[1] < 1e100)


def _is_power_by_side(value: Any) -> bool:
    return type(value) is dict and all(
        type(key) is str and type(each) is float and 0 <= each < 1e100
        for key, each in value.items()
    )


def unmodelled(settings: dict[str, Any], meter: str, side: str) -> float:
    """What plans leave free on this side. `settings` are the values."""
    return float(settings.get(UNMODELLED + meter, {}).get(side, 0.0))
