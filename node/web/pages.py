"""Putting a page together from the files in static/, and serving it."""

import asyncio
import base64
import gzip
import hashlib
import html
from functools import cache
from importlib.resources import files
from string import Template
from typing import Any

import msgspec
from aiohttp import web

SHARED_SCRIPTS = ("dom", "time", "charts", "convergence", "plan")
OWN_SCRIPTS = {
    "node": ("devices", "live", "alerts", "forms", "owner", "bills", "node"),
    "network": ("devices", "graph", "live", "alerts", "forms", "limits", "stays", "network"),
    "report": ("devices", "graph", "report"),
}


def page(view: str, title: str, data: Any, standalone: bool = False) -> str:
    """A `standalone` page holds the chart library too, and may not use the network at all."""
    own = "\n".join(_static(f"{name}.js") for name in (*SHARED_SCRIPTS, *OWN_SCRIPTS[view]))
    scripts = [_plotly().decode()] * standalone + [f'"use strict";\n{own}']
    # The policy allows only these scripts, so a name that was left unescaped could run no code.
    allowed = [f"'sha256-{_digest(script)}'" for script in scripts] + ["'self'"] * (not standalone)
    policy = f"default-src 'none'; script-src {' '.join(allowed)}; style-src 'unsafe-inline'; "
    policy += "img-src data: blob:" + "; connect-src 'self'" * (not standalone)
    tags = ['<script src="plotly.min.js"></script>'] * (not standalone)
    return Template(_static("page.html")).substitute(
        policy=policy,
        title=html.escape(title),
        style=_static("style.css"),
        data=msgspec.json.encode(data).decode().replace("<", r"\u003c"),
        scripts="\n".join(tags + [f"<script>{script}</script>" for script in scripts]),
    )


def routes(view: str, title: str, data: Any) -> list[web.RouteDef]:
    async def show(request: web.Request) -> web.Response:
        headers = {"Cache-Control": "no-store", "X-Frame-Options": "DENY"}
        return web.Response(text=page(view, title, data), content_type="text/html", headers=headers)

    return [web.get("/", show), web.get("/plotly.min.js", _serve_plotly)]


async def _serve_plotly(request: web.Request) -> web.Response:
    packed = "gzip" in request.headers.get("Accept-Encoding", "")
    body = await asyncio.to_thread(_packed_plotly if packed else _plotly)  # rounds go on meanwhile
    headers = {"Cache-Control": "max-age=86400", "Vary": "Accept-Encoding"}
    headers |= {"Content-Encoding": "gzip"} if packed else {}
    return web.Response(body=body, content_type="text/javascript", charset="utf-8", headers=headers)


@cache
def _plotly() -> bytes:
    from plotly.offline import get_plotlyjs  # only a node whose page is opened needs it

    return str(get_plotlyjs()).encode()


@cache
def _packed_plotly() -> bytes:
    return gzip.compress(_plotly(), 5)


@cache
def _static(name: str) -> str:
    return (files("peerwatt.node.web") / "static" / name).read_text("utf-8")


def _digest(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
