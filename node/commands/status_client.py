"""Fetches the nodes' status, for `peerwatt status`. It loads no numerical library."""

import asyncio
import ssl
import sys
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import aiohttp
import msgspec
from msgspec.structs import replace

from peerwatt.node.net.client import base_url, body_within, explain
from peerwatt.node.net.replies import NeighbourReply, StatusReply
from peerwatt.protocol.errors import InputError

AT_ONCE = 64
MAX_ANSWER = 2**22


class _Reply(msgspec.Struct):
    url: str
    status: StatusReply | None = None
    raw: bytes = b""
    problem: str = ""


class StatusClient:
    def __init__(self, urls: list[str], timeout: float, ca: Path | None, as_json: bool) -> None:
        self._urls, self._timeout, self._as_json = list(map(base_url, urls)), timeout, as_json
        try:
            self._tls = ssl.create_default_context(cafile=ca) if ca else True
        except OSError as error:
            raise InputError(f"{ca}: not a CA certificate: {error.strerror}") from None

    async def once(self) -> bool:
        """Whether every node answered."""
        async with self._session() as session:
            answers = await self._ask_all(session)
        print(self._text(answers))
        return all(answer.status for answer in answers)

    async def watch(self, interval: float) -> None:
        """On a terminal it redraws in place; elsewhere it prints each change."""
        from rich.live import Live
        from rich.text import Text

        shown, in_place = "", sys.stdout.isatty() and not self._as_json
        live = Live(auto_refresh=False)
        async with self._session() as session:
            try:
                while True:
                    text = self._text(answers := await self._ask_all(session))
                    if in_place:
                        live.start()
                        live.update(Text(f"{text}\n{datetime.now():%H:%M:%S}"), refresh=True)
                    elif (news := self._news(answers)) != shown:
                        print(text + "\n" * (not self._as_json), flush=True)
                        shown = news
                    await asyncio.sleep(interval)
            finally:
                live.stop()

    def _session(self) -> aiohttp.ClientSession:
        connector = aiohttp.TCPConnector(ssl=self._tls, limit=0, force_close=True)
        return aiohttp.ClientSession(connector=connector)

    async def _ask_all(self, session: aiohttp.ClientSession) -> list[_Reply]:
        turns = asyncio.Semaphore(AT_ONCE)

        async def ask(url: str) -> _Reply:
            try:
                async with turns, asyncio.timeout(self._timeout):
                    raw = await _fetch(session, url)
                return _Reply(url, msgspec.json.decode(raw, type=StatusReply), raw)
            except (OSError, aiohttp.ClientError, msgspec.DecodeError, ValueError) as error:
                return _Reply(url, problem=explain(error))

        return await asyncio.gather(*map(ask, self._urls))

    def _news(self, answers: list[_Reply]) -> str:
        """All that counts as a change. Ages grow by themselves, so they do not."""
        ageless = [
            each.status
            and replace(each.status, plan_age=None, meters=[], neighbours=_up(each.status))
            for each in answers
        ]
        return repr([ageless, [each.problem for each in answers]])

    def _text(self, answers: list[_Reply]) -> str:
        if self._as_json:
            found = {
                each.url: msgspec.Raw(each.raw.strip()) if each.status else {"error": each.problem}
                for each in answers
            }
            return msgspec.json.encode(found).decode()
        rows = [[_printable(cell) for cell in _cells(answer)] for answer in answers]
        columns = range(max(map(len, rows)))
        widths = [
            max((len(row[k]) for row in rows if k < len(row) - 1), default=0) for k in columns
        ]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


async def _fetch(session: aiohttp.ClientSession, url: str) -> bytes:
    async with session.get(f"{url}/status", allow_redirects=False) as response:
        # An answer that is too long counts as empty, which is no status.
        return await body_within(response, MAX_ANSWER) or b""


def _cells(answer: _Reply) -> list[str]:
    if not (status := answer.status):
        return [answer.url, "unreachable", answer.problem]
    up = sum(link.connected for link in status.neighbours)
    return [
        status.id,
        status.state,
        f"epoch {status.epoch}",
        f"round {status.round}",
        f"members {status.members}/{status.expected_members or '?'}",
        f"links {up}/{len(status.neighbours)}",
        "gap -" if status.gap is None else f"gap {status.gap:.1e}",
        "plan -" if status.plan_age is None else f"plan {_span(status.plan_age)} old",
        "took -" if status.replan_seconds is None else f"took {_span(status.replan_seconds)}",
        "; ".join(_remarks(status)),
    ]


def _up(status: StatusReply) -> list[NeighbourReply]:
    return [replace(link, round_trip=None) for link in status.neighbours]


def _span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"


def _remarks(status: StatusReply) -> Iterator[str]:
    if status.overload:
        yield f"OVERLOAD {status.overload:.3g} {status.unit}"
    if status.cut:
        yield f"cut {status.cut:.3g} {status.unit}"
    flags = {"best effort": status.best_effort, "fallback": status.fallback}
    yield from (words for words, holds in (flags | {"it has left": status.left}).items() if holds)
    for each in status.meters:
        yield f"{each.meter} meter " + (
            "never read" if each.age is None else f"{_span(each.age)} old"
        )
    if status.reason:
        yield status.reason
    yield from (f"{each.source}: {each.problem}" for each in status.problems)
    problems = {link.id: link.problem for link in status.neighbours}
    for name in status.waiting_for:
        yield f"waiting for {name}" + (f": {problems[name]}" if problems.get(name) else "")


def _printable(text: str) -> str:
    """Replace control characters, so that a reply cannot send escape codes to the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
