"""What is wrong with a node's chargers, meters, broker and feeds, for its log and `/status`."""

import logging
import math
import time
from collections.abc import Iterator

INCIDENT = 600.0  # seconds for which a single fault is shown, such as one bad frame
QUIET = 10.0  # seconds between two lines of one topic, so that a device cannot fill the log
MAX_TEXT = 300  # characters

Log = logging.LoggerAdapter[logging.Logger]


class Problems:
    """A `source` has at most one problem of each `kind`. The pages know "stale" and "offline"."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._open: dict[tuple[str, str], tuple[str, float]] = {}  # the words, and until when
        self._logged: dict[tuple[str, str], tuple[str, float]] = {}  # the words, and when

    def set(self, source: str, kind: str, words: str | None, lasts: float = math.inf) -> None:
        """None says that it is mended. `words` may quote a device."""
        key, now = (source, kind), time.monotonic()
        if words is None:
            self._open.pop(key, None)
            return
        words = printable(words)
        logged, at = self._logged.get(key, ("", -math.inf))
        is_open = key in self._open and now < self._open[key][1]
        if (words != logged or not is_open) and now - at >= QUIET:
            self._log.warning("%s: %s", printable(source), words)
            self._logged[key] = words, now
        self._open[key] = words, now + lasts

    def incident(self, source: str, kind: str, words: str) -> None:
        self.set(source, kind, words, INCIDENT)

    def __iter__(self) -> Iterator[dict[str, str]]:
        for (source, kind), (words, until) in self._open.items():
            if time.monotonic() < until:
                yield {"source": source, "kind": kind, "problem": words}


def printable(text: str) -> str:
    """Without control characters, so that it can forge no log line and steer no terminal."""
    return "".join(each if each.isprintable() else "?" for each in text[:MAX_TEXT])
