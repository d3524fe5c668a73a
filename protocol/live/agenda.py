"""When the next epoch is due, and what number it has.

A change never aborts an epoch. It is promised the next number, and that epoch takes up everything
that came meanwhile. So a plan follows within two epochs, however fast things change.
"""

import math
from typing import Any

# Each commit writes to every member's disk twice. Epochs that only follow measurements or the clock
# are therefore rationed: one in this many seconds, after a short burst.
RATION, BURST = 40.0, 10
KEPT_FOR_PLUGS = 4  # of the burst, so that a noisy meter does not keep an arriving car waiting


class Agenda:
    def __init__(self, epoch: int, now: float) -> None:
        self.epoch = epoch  # the one that is running, or ran last
        self.promised = 0  # an epoch of this number or higher must run
        self.agreed: dict[str, Any] = {}  # the shared settings that the last epoch used
        self.changed = False  # since the epoch began, by more than a measurement
        self._deferred = 0  # the epoch promised to a measurement, which waits for its ration
        self._rations_needed = math.inf
        self._rations, self._counted_at = float(BURST), now

    @property
    def includes_all(self) -> int:
        """A plan of this epoch or later has all changes so far."""
        return max(self.promised, self._deferred, self.epoch)

    def promise(self) -> None:
        self.promised, self.changed = self.epoch + 1, True

    def defer(self, plug: bool) -> None:
        """A measurement matters. It gets the next epoch, once the ration allows."""
        self._deferred = self.epoch + 1
        self._rations_needed = min(self._rations_needed, 1 if plug else 1 + KEPT_FOR_PLUGS)

    def go_on(self) -> None:
        """One more epoch, for no change."""
        self.promised = self.epoch + 1

    def due(self, in_force: dict[str, Any], now: float) -> bool:
        if self._rations_at(now) >= self._rations_needed:
            self.go_on()
        return self.promised > self.epoch or in_force != self.agreed

    def begin(self) -> bool:
        """Returns whether we have a change that is more than a measurement."""
        self.promised, self._rations_needed = max(self.promised, self._deferred), math.inf
        changed, self.changed = self.changed, False
        return changed

    def ration(self, now: float) -> None:
        """Nobody had such a change. All members count this, so the ration is the network's."""
        self._rations, self._counted_at = max(self._rations_at(now) - 1, 0), now

    def _rations_at(self, now: float) -> float:
        return min(self._rations + max(now - self._counted_at, 0) / RATION, BURST)
