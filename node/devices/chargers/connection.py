"""OCPP-J on one WebSocket: lenient in what it takes, and strict in what it sends."""

import asyncio
import itertools
from collections.abc import Callable
from typing import Any

from aiohttp import WSMsgType, web
from ocpp.exceptions import OCPPError
from ocpp.messages import Call, CallError, CallResult, unpack, validate_payload

from peerwatt.node.net.replies import Json
from peerwatt.protocol.errors import PeerwattError

VERSION = "1.6"
MAX_FRAME = 2**16  # bytes
ANSWER_WITHIN = 4.0  # seconds. A commit waits for this, so it is far below the usual 30.


class UnansweredError(PeerwattError):
    pass


class ChargerConnection:
    def __init__(
        self,
        socket: web.WebSocketResponse,
        answer: Callable[[str, Json], Json | None],
        complain: Callable[[str], None],
    ) -> None:
        """`answer` returns None for an action that it does not know."""
        self._socket, self._answer, self._complain = socket, answer, complain
        self._numbers = itertools.count(1)
        self._awaited: dict[str, asyncio.Future[Json]] = {}
        self.heard = False  # whether we have answered a call

    @property
    def closed(self) -> bool:
        return self._socket.closed

    async def close(self) -> None:
        await self._socket.close()

    async def listen(self) -> None:
        try:
            async for frame in self._socket:
                if frame.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                    await self._take(frame.data)
                elif not isinstance(frame.data, TimeoutError | OSError):
                    self._complain(f"it sent a frame that is broken, or over {MAX_FRAME} bytes")
        except ConnectionError:
            pass
        finally:
            for future in self._awaited.values():
                if not future.done():
                    future.set_exception(UnansweredError("the connection was lost"))

    async def call(self, action: str, payload: Json) -> Json:
        """One at a time. An error is returned as a reply whose `status` is the error's code."""
        number = f"peerwatt-{next(self._numbers)}"
        text = Call(number, action, payload).to_json()
        await validate_payload(Call(number, action, payload), VERSION)
        future: asyncio.Future[Json] = asyncio.get_running_loop().create_future()
        self._awaited[number] = future
        try:
            async with asyncio.timeout(ANSWER_WITHIN):
                await self._socket.send_str(text)
                return await future
        except (TimeoutError, ConnectionError):
            raise UnansweredError(f"it did not answer {action}") from None
        finally:
            del self._awaited[number]

    async def _take(self, data: Any) -> None:
        try:
            message = unpack(data)
            payload = {} if isinstance(message, CallError) else message.payload or {}
            if not (isinstance(message.unique_id, str | int) and isinstance(payload, dict)):
                raise ValueError
        except (OCPPError, ValueError, TypeError, RecursionError):
            return self._complain(f"it sent a malformed frame, which begins {data[:40]!r}")
        if isinstance(message, Call):
            await self._socket.send_str(self._reply(message, payload).to_json())
            self.heard = True
        elif (future := self._awaited.get(str(message.unique_id))) and not future.done():
            failed = isinstance(message, CallError)
            future.set_result(lowered({"status": message.error_code} if failed else payload))

    def _reply(self, call: Call, payload: Json) -> CallResult | CallError:
        action = str(call.action)
        try:
            reply = self._answer(action, lowered(payload))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
            self._complain(f"it sent a malformed {action[:40]}")
            return CallError(call.unique_id, "FormationViolation", "", {})
        if reply is None:
            return CallError(call.unique_id, "NotImplemented", "", {})
        return CallResult(call.unique_id, reply)


def lowered(value: Any, depth: int = 6) -> Any:
    """With its keys in lower case, since chargers differ in that. Anything deeper becomes None."""
    if not depth:
        return None
    if isinstance(value, dict):
        return {key.lower(): lowered(each, depth - 1) for key, each in value.items()}
    if isinstance(value, list):
        return [lowered(each, depth - 1) for each in value]
    return value
