"""Asking nodes how they are, for `peerwatt status`. It loads no numerical library."""

import asyncio
import ssl
import sys
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import aiohttp
import msgspec
from yarl import URL

from peerwatt.protocol.errors import InputError

HTTP_PORT = 8400
AT_ONCE = 64
MAX_ANSWER = 2**22


class _Link(msgspec.Struct):
    id: str
    connected: bool
    problem: str | None = None


class _Status(msgspec.Struct):
    id: str
    state: str
    epoch: int
    round: int
    members: int
    gap: float | None
    waiting_for: list[str]
    neighbours: list[_Link]
    expected_members: int | None = None
    reason: str | None = None
    left: bool = False


class _Answer(msgspec.Struct):
    url: str
    status: _Status | None = None
    raw: bytes = b""
    problem: str = ""


class Survey:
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
                    text = self._text(await self._ask_all(session))
                    if in_place:
                        live.start()
                        live.update(Text(f"{text}\n{datetime.now():%H:%M:%S}"), refresh=True)
                    elif text != shown:
                        print(text + "\n" * (not self._as_json), flush=True)
                    shown = text
                    await asyncio.sleep(interval)
            finally:
                live.stop()

    def _session(self) -> aiohttp.ClientSession:
        connector = aiohttp.TCPConnector(ssl=self._tls, limit=0, force_close=True)
        return aiohttp.ClientSession(connector=connector)

    async def _ask_all(self, session: aiohttp.ClientSession) -> list[_Answer]:
        turns = asyncio.Semaphore(AT_ONCE)

        async def ask(url: str) -> _Answer:
            try:
                async with turns, asyncio.timeout(self._timeout):
                    raw = await _fetch(session, url)
                return _Answer(url, msgspec.json.decode(raw, type=_Status), raw)
            except (OSError, aiohttp.ClientError, msgspec.DecodeError, ValueError) as error:
                return _Answer(url, problem=explain(error))

        return await asyncio.gather(*map(ask, self._urls))

    def _text(self, answers: list[_Answer]) -> str:
        if self._as_json:
            found = {
                each.url: msgspec.Raw(each.raw.strip()) if each.status else {"error": each.problem}
                for each in answers
            }
            return msgspec.json.encode(found).decode()
        rows = [[_printable(cell) for cell in _cells(answer)] for answer in answers]
        widths = [
            max((len(row[k]) for row in rows if k < len(row) - 1), default=0) for k in range(8)
        ]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


async def _fetch(session: aiohttp.ClientSession, url: str) -> bytes:
    async with session.get(f"{url}/status", allow_redirects=False) as response:
        body = bytearray()
        while len(body) < MAX_ANSWER and (chunk := await response.content.readany()):
            body += chunk
        return bytes(body)


def base_url(text: str) -> str:
    """Without a scheme it is HTTP, and then without a port it is the usual one."""
    try:
        url = URL(text if "://" in text else f"http://{text}")
        if url.scheme not in ("http", "https") or not url.host:
            raise ValueError
        if "://" not in text and url.explicit_port is None:
            url = url.with_port(HTTP_PORT)
    except ValueError:
        raise InputError(f"{text!r} is not a URL such as http://garage:8400") from None
    return str(url).rstrip("/").removesuffix("/status")


def explain(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        cause = getattr(error.certificate_error, "verify_message", error.certificate_error)
        return f"certificate: {cause}; --ca names the deployment's ca.pem"
    if isinstance(error, aiohttp.ClientConnectorSSLError):
        return "TLS failed; try http://"
    if isinstance(error, aiohttp.ClientConnectorDNSError | UnicodeError):
        return "name not found"
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, aiohttp.ClientConnectorError):
        refused = isinstance(error.os_error, ConnectionRefusedError)
        return "connection refused" if refused else str(error.os_error.strerror or error).lower()
    if isinstance(error, msgspec.DecodeError | ValueError):
        return "the answer is not a peerwatt node's"
    return "it hung up; is this the HTTP port, and should it be https://?"


def _cells(answer: _Answer) -> list[str]:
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
        "; ".join(_remarks(status)),
    ]


def _remarks(status: _Status) -> Iterator[str]:
    if status.left:
        yield "it has left"
    if status.reason:
        yield status.reason
    problems = {link.id: link.problem for link in status.neighbours}
    for name in status.waiting_for:
        yield f"waiting for {name}" + (f": {problems[name]}" if problems.get(name) else "")


def _printable(text: str) -> str:
    """What comes over the network must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
