"""Fetching prices. Feeds limit each address, so one node fetches and the census spreads them."""

import asyncio
import math
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

import aiohttp
from msgspec.structs import replace
from yarl import URL

from peerwatt.node.control import Control
from peerwatt.node.net.client import body_within, explain
from peerwatt.protocol.errors import InputError, PeerwattError
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.tables import feeds
from peerwatt.scenarios.tables.feeds import HOUR
from peerwatt.scenarios.tables.series import CsvSeries
from peerwatt.scenarios.tables.stamps import DAY

MAX_REPLY, MAX_PAGES = 4 * 2**20, 20  # bytes; pages and redirects
TIMEOUT = 30.0  # seconds, for all pages together
# Seconds between fetches. Tomorrow's prices come out around noon, so we look more often while the
# last ones end within `SOON`.
SELDOM, OFTEN, SOON = 4 * HOUR, HOUR, 12 * HOUR
FIRST_RETRY = 10.0  # seconds; it doubles up to `OFTEN`
LOOK = 1.0  # seconds


class FeedError(PeerwattError):
    def __init__(self, words: str, wait: float = 0.0) -> None:
        super().__init__(words)
        self.wait = wait


async def refresh(site: Site, spec: CsvSeries) -> str | None:
    """Bring the cache up to date. Returns why that failed, if it did."""
    cached, now = feeds.load(site.cache, spec), time.time()
    host = URL(str(spec.url)).host  # the rest may hold a key
    try:
        if now < cached.not_before <= now + DAY:
            until = datetime.fromtimestamp(cached.not_before, UTC)
            raise FeedError(f"it asked not to be called before {until:%H:%M:%S} UTC")
        begins = site.horizon(math.floor(site.time_at(now))).start
        assert begins is not None
        async with asyncio.timeout(TIMEOUT):
            rows = await _pages(spec, begins)
        feeds.save(site.cache, spec, feeds.merged(cached, rows, now))
    except FeedError as error:
        if error.wait:
            with suppress(OSError):
                feeds.save(site.cache, spec, replace(cached, not_before=now + error.wait))
        return f"{host}: {error}"
    except InputError as error:
        return f"{host}: {error}"
    except aiohttp.ClientSSLError:
        return f"{host}: TLS failed, or its certificate is not trusted"
    except (aiohttp.ClientConnectorError, TimeoutError) as error:
        return f"{host}: {explain(error)}"
    except (aiohttp.ClientError, ValueError):
        return f"{host}: its reply was cut short or malformed"
    except OSError as error:
        return f"{site.cache}: the prices cannot be stored: {error.strerror}"
    return None


async def _pages(spec: CsvSeries, begins: datetime) -> list[feeds.PriceSpan]:
    address, rows = str(spec.url), list[feeds.PriceSpan]()
    for word, days in (("yesterday", -1), ("today", 0), ("tomorrow", 1), ("overmorrow", 2)):
        address = address.replace(f"{{{word}}}", f"{begins + timedelta(days):%Y-%m-%d}")
    url = first = URL(address)
    async with aiohttp.ClientSession(trust_env=True) as session:
        for _ in range(MAX_PAGES):
            async with session.get(url, allow_redirects=False) as reply:
                following = reply.headers.get("Location") if 300 <= reply.status < 400 else None
                if not following:
                    page, following = feeds.read_reply(await _body(reply), spec)
                    rows += page
            # Pages that run from new to old may go back for years.
            if not following or (rows and rows[0][0] > rows[-1][0] < begins.timestamp() - DAY):
                break
            if (url := url.join(URL(following))).origin() != first.origin():
                raise FeedError("it points to another host, and only the config may name one")
    return rows


async def _body(reply: aiohttp.ClientResponse) -> bytes:
    if reply.status != 200:
        wait = _retry_after(reply.headers.get("Retry-After", ""))
        asked = f", and asks for a pause of {wait:.0f} s" * bool(wait)
        raise FeedError(f"it answers with HTTP {reply.status}{asked}", wait)
    if (body := await body_within(reply, MAX_REPLY)) is None:
        raise FeedError(f"its reply is over {MAX_REPLY >> 20} MiB")
    return body


def _retry_after(header: str) -> float:
    """Seconds, up to a day. The header has a number of them, or a date."""
    try:
        is_date = not header.strip().isdigit()
        wait = parsedate_to_datetime(header).timestamp() - time.time() if is_date else float(header)
    except (ValueError, OverflowError):
        return 0.0
    return min(max(wait, 0.0), DAY)


def fetch_once(site: Site) -> list[str]:
    """For a run that plans one window. Returns warnings; raises if there are no prices at all."""

    async def fetch() -> list[str]:
        warnings = []
        for key, spec in site.public.feeds.items():
            if problem := await refresh(site, spec):
                if not feeds.load(site.cache, spec).prices:
                    raise PeerwattError(f"{key}: {problem}")
                warnings.append(f"{key}: {problem}; the last prices are used")
        return warnings

    return asyncio.run(fetch())


class Fetcher:
    """Runs at every node, and fetches at the one that is named, or else at the tree's root."""

    def __init__(self, control: Control) -> None:
        self._control, self._site = control, control.site

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            sources = {feeds.path(self._site.cache, x): x for x in self._site.public.feeds.values()}
            for number, spec in enumerate(sources.values(), 1):
                group.create_task(self._keep_fresh(f"feed {number}", spec))

    async def _keep_fresh(self, kind: str, spec: CsvSeries) -> None:
        node, problems = self._control.node, self._control.problems
        due, retry = self._due(spec), FIRST_RETRY
        while True:
            ours = spec.fetcher == node.id if spec.fetcher else node.agent.planner.is_root
            if not ours:
                problems.set("price feed", kind, None)
            elif time.time() >= due:
                problem = await refresh(self._site, spec)
                problems.set("price feed", kind, problem and f"{problem}; the last prices stand")
                due = max(self._due(spec), time.time() + retry)
                retry = min(2 * retry, OFTEN) if problem else FIRST_RETRY
            await asyncio.sleep(LOOK)

    def _due(self, spec: CsvSeries) -> float:
        cached, now = feeds.load(self._site.cache, spec), time.time()
        ends = cached.prices[-1][1] if cached.prices else 0.0
        pause = min(max(ends - SOON - cached.fetched, OFTEN), SELDOM)
        return max(min(cached.fetched, now) + pause, min(cached.not_before, now + DAY))
