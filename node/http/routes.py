"""A node's HTTP routes. docs/http.md describes them."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from peerwatt.node.bills import statement
from peerwatt.node.bills.book import DAY
from peerwatt.node.bills.keeper import Keeper
from peerwatt.node.control import Control
from peerwatt.node.http import health, payloads
from peerwatt.node.http.metrics import metrics
from peerwatt.node.net.security import Access
from peerwatt.node.runtime import Node
from peerwatt.node.web import pages
from peerwatt.node.web.bodies import MAX_BODY, failure, read_json
from peerwatt.protocol.errors import InputError, PeerwattError
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy import changes
from peerwatt.scenarios.energy.readings import padded


def _reply(body: Any) -> web.Response:
    return web.Response(
        text=json.dumps(body) + "\n",
        content_type="application/json",
        headers={"Cache-Control": "no-store"},
    )


@web.middleware
async def _explaining(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except PeerwattError as error:
        raise failure(web.HTTPUnprocessableEntity, str(error)) from None


@contextmanager
def _storing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"not stored, so not applied: {error.strerror}"
        raise failure(web.HTTPInsufficientStorage, cause) from None


class Routes:
    def __init__(self, control: Control, access: Access, keeper: Keeper | None) -> None:
        self._control, self._access, self._keeper = control, access, keeper
        self._node, self._owner = control.node, control.owner

    def application(self) -> web.Application:
        app = web.Application(client_max_size=MAX_BODY, middlewares=[_explaining])
        app.add_routes(
            [
                web.get("/status", self._showing(payloads.status)),
                web.get("/trace", self._showing(payloads.trace)),
                web.get("/grid", self._showing(payloads.grid)),
                web.get("/livez", self._showing(lambda _: {"live": True})),
                web.get("/readyz", self._ready),
                web.get("/metrics", self._metrics),
                web.get("/schedule", self._schedule),
                web.get("/outlook", self._showing(payloads.outlook, plans=True)),
                web.get("/limits", self._showing(health.limits, plans=True)),
                web.get("/bills", self._bills),
                web.get(f"/bills/{{day:{DAY}|today}}.csv", self._bills_of_day),
                web.get("/agent", self._agent),
                web.patch("/agent", self._change_agent),
                web.post("/measurements", self._measure),
                web.post("/meter", self._read_meter),
                web.patch("/grid", self._change_grid),
                web.post("/{move:leave|join}", self._change_membership),
            ]
        )
        about = {"id": self._node.id, "public": self._access.public}
        app.add_routes(pages.routes("node", self._node.id, about))
        return app

    def _showing(self, view: Callable[[Node], Any], plans: bool = False) -> Handler:
        """With `plans`, it is as private as they are."""

        async def show(request: web.Request) -> web.Response:
            if plans:
                self._require_for_plans(request)
            return _reply(view(self._node))

        return show

    async def _ready(self, request: web.Request) -> web.Response:
        if self._node.agent.ledger.plan is None:
            raise failure(web.HTTPServiceUnavailable, "no plan has been agreed yet")
        return _reply({"ready": True})

    async def _metrics(self, request: web.Request) -> web.Response:
        kind = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=metrics(self._node), headers={"Content-Type": kind})

    async def _schedule(self, request: web.Request) -> web.Response:
        self._require_for_plans(request)
        shown = payloads.schedule(self._node) or {}
        if "power" not in shown:
            raise failure(web.HTTPServiceUnavailable, "no plan has been agreed yet", **shown)
        return _reply(shown)

    async def _bills(self, request: web.Request) -> web.Response:
        keeper = self._filed(request)
        today = statement.summed(keeper.book.records(keeper.today))
        return _reply({"days": keeper.book.days, "today": today})

    async def _bills_of_day(self, request: web.Request) -> web.Response:
        keeper, day = self._filed(request), request.match_info["day"]
        day = keeper.today if day == "today" else day
        if not (records := keeper.book.records(day)):
            raise failure(web.HTTPNotFound, f"there is no record of {day}; /bills lists the days")
        saved_as = f'attachment; filename="{self._node.id}-{day}.csv"'
        return web.Response(
            text=statement.as_csv(self._node.id, records),
            content_type="text/csv",
            headers={"Content-Disposition": saved_as, "Cache-Control": "no-store"},
        )

    def _filed(self, request: web.Request) -> Keeper:
        self._require_owner(request)
        if not self._keeper:
            raise failure(web.HTTPNotFound, "only a node on a rolling horizon keeps its bills")
        self._keeper.file()
        return self._keeper

    async def _agent(self, request: web.Request) -> web.Response:
        self._require_owner(request)
        agent = self._node.agent
        own = agent.current(time.time()).own
        devices = own.get("devices", [])
        measured = [
            {key: value for key, value in reading.items() if key in ("power", "plugged")}
            for reading in padded(own.get("readings", []), len(devices))
        ]
        return _reply(
            {"devices": devices, "measured": measured, "problem": agent.progress.own_reason}
        )

    async def _change_agent(self, request: web.Request) -> web.Response:
        self._require_owner(request)
        body = await read_json(request)
        with _storing():
            return _reply({"epoch": await self._control.change_device(body)})

    async def _measure(self, request: web.Request) -> web.Response:
        return await self._take(request, "measurements", self._control.measure)

    async def _read_meter(self, request: web.Request) -> web.Response:
        return await self._take(request, "meter", self._control.read_meter)

    async def _take(
        self, request: web.Request, source: str, take: Callable[[Any], int]
    ) -> web.Response:
        """A program that posts readings seldom reads our answers, so a refusal is logged too."""
        self._require_owner(request)
        try:
            return _reply({"epoch": take(await read_json(request))})
        except (InputError, web.HTTPBadRequest) as error:
            cause = error if isinstance(error, InputError) else "it is not JSON"
            self._node.problems.incident(source, "posted", f"a reading was refused: {cause}")
            raise

    async def _change_grid(self, request: web.Request) -> web.Response:
        self._require(request, self._access.operator, "the operator's")
        body, me = await read_json(request), self._node.id
        return self._change(
            lambda ledger: changes.change_grid(self._owner, ledger, body, me, time.time())
        )

    async def _change_membership(self, request: web.Request) -> web.Response:
        self._require_owner(request)
        me, leave = self._node.id, request.match_info["move"] == "leave"
        return self._change(
            lambda ledger: changes.change_membership(self._owner, ledger, me, leave, time.time())
        )

    def _change(self, change: Callable[[Ledger], Ledger]) -> web.Response:
        with _storing():
            return _reply({"epoch": self._control.change(change)})

    def _require_for_plans(self, request: web.Request) -> None:
        if not self._access.public:
            self._require_owner(request)

    def _require_owner(self, request: web.Request) -> None:
        self._require(request, self._access.owner, "this node's")

    def _require(self, request: web.Request, digest: str | None, whose: str) -> None:
        if not self._access.grants(digest, request.headers.get("Authorization", "")):
            raise failure(
                web.HTTPUnauthorized, f"this needs 'Authorization: Bearer' with {whose} token"
            )
