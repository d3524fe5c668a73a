"""Whether a neighbour is silent, flaps, or is steady.

Every epoch waits for every member. One that keeps failing, but never for a whole timeout, would
stop all planning. So after its second outage in a short time it is left out until it is steady.
"""

OUTAGE = 0.3  # of the timeout; a silence this long means that at least one ping went missing
STEADY = 10.0  # seconds without an outage before it is taken back, or the timeout if that is less
MAX_STEADY = 3  # each further outage adds that time again, up to this many times in all
FORGIVEN = 6  # outages are forgotten after this many times `STEADY` without one


class Health:
    def __init__(self, now: float) -> None:
        self.last_heard = now
        self._steady_since: float | None = None  # None during an outage, and before first contact
        self._outages = 0

    @property
    def flaps(self) -> bool:
        return self._outages >= 2

    def met(self, now: float, restarted: bool) -> None:
        """The neighbour has announced itself. A restart is an outage, however short."""
        if restarted:
            self._fail()
        if self._steady_since is None:
            self._steady_since = now

    def look(self, now: float, timeout: float) -> None:
        """At each tick."""
        if self.is_quiet(now, timeout):
            self._fail()
        elif self._steady_since is None:
            self._steady_since = now if self._outages else None
        elif now - self._steady_since >= FORGIVEN * min(timeout, STEADY):
            self._outages = 0

    def is_quiet(self, now: float, timeout: float) -> bool:
        return now - self.last_heard >= OUTAGE * timeout

    def is_steady(self, now: float, timeout: float) -> bool:
        wait = min(self._outages - 1, MAX_STEADY) * min(timeout, STEADY)
        return self._steady_since is not None and now - self._steady_since >= wait

    def _fail(self) -> None:
        if self._steady_since is not None:
            self._steady_since = None
            self._outages += 1
