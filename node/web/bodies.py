"""Reading a request's body, and refusing a request, for a node and for the network view."""

import asyncio
import json
from typing import Any

from aiohttp import web

from peerwatt.node.net import http_server

MAX_BODY = 2**20  # bytes


def failure(kind: type[web.HTTPError], cause: str, **more: Any) -> web.HTTPError:
    headers = {"WWW-Authenticate": "Bearer"} if kind is web.HTTPUnauthorized else None
    text = json.dumps({"error": cause} | more) + "\n"
    return kind(text=text, content_type="application/json", headers=headers)


async def read_body(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(http_server.TIMEOUT):
            return await request.read()
    except web.HTTPRequestEntityTooLarge as error:
        error.text = json.dumps({"error": f"the body is over the size of {MAX_BODY} bytes"}) + "\n"
        error.content_type = "application/json"
        raise
    except TimeoutError:
        raise failure(web.HTTPRequestTimeout, "the body did not arrive in time") from None
    except web.RequestPayloadError:
        raise failure(web.HTTPBadRequest, "the body is not encoded as its headers say") from None


async def read_json(request: web.Request) -> Any:
    try:
        body = json.loads(await read_body(request))
        json.dumps(body, ensure_ascii=False).encode()  # refuses a lone surrogate, such as \ud800
    except (ValueError, RecursionError) as error:
        raise failure(web.HTTPBadRequest, f"the body is not JSON: {error}") from None
    return body
