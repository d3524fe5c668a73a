"""`/ocpp/ID`: who may connect as one of this node's chargers."""

import asyncio
import base64
import hmac

from aiohttp import web

from peerwatt.node.control import Control
from peerwatt.node.devices.chargers.charger import Charger
from peerwatt.node.devices.chargers.connection import MAX_FRAME
from peerwatt.node.net.security import Access
from peerwatt.scenarios.models.ev import Ev

PING_EVERY = 10.0  # seconds; a charger that answers none within half of that has gone
LOOK = 0.02  # seconds


class Gate:
    def __init__(self, control: Control, password: str | None) -> None:
        """`password` is a digest."""
        self._control, self._password = control, password
        self.chargers = {
            car.ocpp.id: Charger(control, index, car, self._all_settled)
            for index, car in enumerate(control.devices())
            if isinstance(car, Ev) and car.ocpp
        }

    def _all_settled(self) -> bool:
        return all(charger.is_settled for charger in self.chargers.values())

    async def settle(self) -> None:
        while not self._all_settled():
            await asyncio.sleep(LOOK)

    async def admit(self, request: web.Request) -> web.StreamResponse:
        name, problems = request.match_info["id"], self._control.problems
        if not (charger := self.chargers.get(name)):
            problems.incident(
                "chargers", "stranger", f"one that calls itself {name[:48]!r} is unknown"
            )
            raise web.HTTPNotFound(text="no such charger\n")
        header = request.headers.get("Authorization")
        if not (charger.keys.open or self._grants(name, header or "")):
            words = "a wrong password" if header else "no password; ocpp.open = true admits it so"
            problems.incident(f"charger {name}", "password", f"it was turned away with {words}")
            raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Basic realm="ocpp"'})
        socket = web.WebSocketResponse(
            protocols=["ocpp1.6"], max_msg_size=MAX_FRAME, heartbeat=PING_EVERY, timeout=1
        )
        offered = request.headers.get("Sec-WebSocket-Protocol", "").replace(",", " ").split()
        if offered and "ocpp1.6" not in offered:
            problems.incident(f"charger {name}", "version", f"it speaks {offered[0]}, not ocpp1.6")
            raise web.HTTPBadRequest(text="this node speaks ocpp1.6\n")
        await socket.prepare(request)
        await charger.attend(socket)
        return socket

    def _grants(self, name: str, header: str) -> bool:
        scheme, _, encoded = header.partition(" ")
        try:
            user, _, secret = base64.b64decode(encoded).partition(b":")
        except ValueError:
            return False
        if scheme.lower() != "basic" or user != name.encode() or not self._password:
            return False
        # By the standard a charger takes its key in hexadecimal, and sends the bytes.
        tried = secret.decode(errors="replace"), secret.hex()
        return any(hmac.compare_digest(Access.digest(each), self._password) for each in tried)
