"""One neighbour: an ordered stream of data that outlives any one connection."""

from collections import deque
from dataclasses import dataclass

from peerwatt.protocol.errors import PeerError
from peerwatt.protocol.messaging import wire
from peerwatt.protocol.messaging.health import Health

# Every check waits for everyone, so a sender that follows the protocol is never this far ahead.
MAX_BUFFERED = 64

Outbox = list[tuple[str, bytes]]


@dataclass(frozen=True)
class Neighbour:
    """The phases in which we hear from it and send to it. A fixed graph has the one phase 0."""

    id: str
    hears: tuple[int, ...] = (0,)
    sends: tuple[int, ...] = (0,)

    @property
    def direction(self) -> str:
        return "both" if self.hears and self.sends else "in" if self.hears else "out"


class Link:
    def __init__(self, neighbour: Neighbour, outbox: Outbox, now: float) -> None:
        self.neighbour = neighbour
        self.id = neighbour.id
        self.connected = False
        self.health = Health(now)
        self.left_out = False  # by us, since it is silent or flaps
        self.leaves_us_out = False
        self.round_trip: float | None = None
        self.incarnation: int | None = None
        self.synced = False  # both ends are in one view, on this connection
        self.inbox: deque[wire.Data] = deque()
        self.checks: deque[bytes] = deque()  # consumed with a round's token, and not yet read
        self.consumed = 0
        self.sent = 0
        self._kept: deque[bytes] = deque()  # the last frames sent, for a resend
        self._outbox = outbox

    @property
    def takes_part(self) -> bool:
        return not (self.left_out or self.leaves_us_out)

    def reset(self) -> None:
        """Forget the stream of the view that ends."""
        self.disconnect_stream()
        self.consumed = self.sent = 0
        self._kept.clear()
        self.checks.clear()

    def disconnect_stream(self) -> None:
        """Drop what is not consumed yet: the peer sends it again after the next `open`."""
        self.synced = False
        self.inbox.clear()

    def say(self, message: wire.Message) -> None:
        if self.connected:
            self._outbox.append((self.id, wire.encode(message)))

    def send(self, kind: int, values: bytes) -> None:
        frame = wire.encode(wire.Data(self.sent, kind, values))
        self.sent += 1
        self._kept.append(frame)
        if self.synced:
            self._outbox.append((self.id, frame))

    def resume(self, consumed: int) -> None:
        """Send all that the peer has not consumed."""
        if not 0 <= self.sent - consumed <= len(self._kept):
            raise PeerError(f"it claims to have consumed {consumed} of {self.sent} messages")
        self.synced = True
        self.acknowledge(consumed)
        self._outbox.extend((self.id, frame) for frame in self._kept)

    def acknowledge(self, consumed: int) -> None:
        while len(self._kept) > self.sent - consumed:
            self._kept.popleft()

    def accept(self, data: wire.Data) -> None:
        waiting = len(self.inbox)
        if data.sequence != self.consumed + waiting:
            raise PeerError(f"message {data.sequence} is out of order")
        if waiting >= MAX_BUFFERED:
            raise PeerError(f"it is more than {MAX_BUFFERED} messages ahead")
        self.inbox.append(data)
