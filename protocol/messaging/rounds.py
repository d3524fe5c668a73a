"""The round barrier.

An epoch is one generator that every agent runs. It yields None to wait for messages and `Work`
to have a slow solve done elsewhere; the agent resumes it. Rows always come back in the order of
the neighbours' ids, so no result depends on the order of arrival.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
import numpy as np

from peerwatt.protocol.errors import PeerError, SolverError
from peerwatt.protocol.messaging import wire
from peerwatt.protocol.messaging.link import MAX_BUFFERED, Link
from peerwatt.protocol.problem import Vector

TOKEN, UP, DOWN, CONTROL, CHECK = range(5)  # the kinds of data, beside `wire.RECORD`

_DOUBLE = np.dtype("<f8")

T = TypeVar("T")


@dataclass(eq=False)
class Work:
    """A call that may take long. The driver runs it, and hands the result to `solved`."""

    call: Callable[[], Any]


@dataclass(eq=False)
class Settle(Work):
    """Done once each of our devices has accepted what we serve, or is reported to be stuck."""

    call: Callable[[], Any] = lambda: None


Steps = Generator[Work | None, Any, T]


class Net:
    """The links that take part in one view."""

    def __init__(
        self, links: Sequence[Link], period: int, reject: Callable[[Link, str], None]
    ) -> None:
        self.links = sorted(links, key=lambda link: link.id)
        self.incoming = [link for link in self.links if link.neighbour.hears]
        self.outgoing = [link for link in self.links if link.neighbour.sends]
        self.missing: set[str] = set()  # whom we are waiting for
        self.quick = True  # whether local solves may run inside the event loop
        self.idle = False  # between epochs, when a message from anyone starts the next
        self.check_sizes: tuple[int, ...] = ()  # of the checks that may travel between tokens
        self._period = period
        self._reject = reject

    def send(self, link: Link, kind: int, values: Vector) -> None:
        link.send(kind, _pack(values))

    def receive(self, links: Sequence[Link], kind: int, sizes: Sequence[int]) -> Steps[Vector]:
        """One message from each link, joined into one read-only vector."""
        while True:
            parts = []
            for link, size in zip(links, sizes):  # noqa: B905 (`strict` is slow, and this is hot)
                while inbox := link.inbox:
                    data = inbox[0]
                    if data.kind == kind and len(data.values) == 8 * size:
                        parts.append(data.values)
                        break
                    if data.kind == CHECK and self._expects_check(link, data.values):
                        link.checks.append(data.values)
                        link.consumed += 1
                        inbox.popleft()
                    else:
                        self._reject(link, f"expected {size} numbers of kind {kind}")
                else:
                    self.missing.add(link.id)
            if len(parts) == len(links):
                break
            yield None
        for link in links:
            link.consumed += 1
            link.inbox.popleft()
        return np.frombuffer(b"".join(parts), _DOUBLE)

    def take_check(self, link: Link, size: int) -> Vector:
        """The oldest check that came from this neighbour before its last token."""
        if not link.checks or len(link.checks[0]) != 8 * size:
            raise PeerError(f"{link.id} did not send its part of a check")
        return np.frombuffer(link.checks.popleft(), _DOUBLE)

    def send_record(self, link: Link, record: object) -> None:
        packed = msgspec.msgpack.encode(record)
        try:  # a peer would hang up on it, and get it again at each redial
            msgspec.msgpack.decode(packed, type=type(record))
        except msgspec.ValidationError as error:
            raise SolverError(f"a number is too large to send: {error}") from None
        link.send(wire.RECORD, packed)

    def receive_record(self, link: Link, kind: type[T]) -> Steps[T]:
        while True:
            if not link.inbox:
                self.missing.add(link.id)
                yield None
                continue
            try:
                if link.inbox[0].kind != wire.RECORD:
                    raise msgspec.DecodeError("it is of another kind")
                record = msgspec.msgpack.decode(link.inbox[0].values, type=kind)
            except (msgspec.DecodeError, PeerError, UnicodeError, RecursionError) as error:
                self._reject(link, f"expected a record: {error}"[:200])
                continue
            link.consumed += 1
            link.inbox.popleft()
            return record

    def wait(self, wanted: Callable[[], bool]) -> Steps[None]:
        """Until we want an epoch, or a neighbour has begun one."""
        self.idle = True
        while not (wanted() or any(link.inbox for link in self.links)):
            yield None
        self.idle = False

    def swap(self, values: Vector, sizes: Sequence[int], kind: int = TOKEN) -> Steps[Vector]:
        """Cut `values` into one part per neighbour. Send each, and receive a part of that size."""
        packed, start = _pack(values), 0
        for link, size in zip(self.links, sizes):  # noqa: B905
            link.send(kind, packed[start : (start := start + 8 * size)])
        return self.receive(self.links, kind, sizes)

    def out_degree(self, round: int) -> int:
        return sum(round % self._period in link.neighbour.sends for link in self.outgoing)

    def broadcast(self, values: Vector, round: int = 0) -> Steps[Vector]:
        """Send `values` along this round's links; return one row for each that reaches us."""
        phase, packed = round % self._period, _pack(values)
        for link in self.outgoing:
            link.send(TOKEN, packed if phase in link.neighbour.sends else b"")
        sizes = [values.size * (phase in link.neighbour.hears) for link in self.incoming]
        heard = yield from self.receive(self.incoming, TOKEN, sizes)
        return heard.reshape(-1, values.size)

    def solve(self, call: Callable[..., T], *arguments: Any) -> Steps[T]:
        """A local solve: at once if it is quick, since a thread hop would cost more."""
        if self.quick:
            return call(*arguments)
        result: T = yield Work(lambda: call(*arguments))
        return result

    def _expects_check(self, link: Link, values: bytes) -> bool:
        return len(values) // 8 in self.check_sizes and len(link.checks) < MAX_BUFFERED


def _pack(values: Vector) -> bytes:
    packed = values.astype(_DOUBLE, copy=False).tobytes()
    if not wire.tame(packed):
        raise SolverError("the iterates diverged; try a smaller step")
    return packed
