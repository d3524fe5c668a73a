"""Asking over HTTP: a node's URL, a bounded reply, and plain words for why a request failed."""

import aiohttp
import msgspec
from yarl import URL

from peerwatt.protocol.errors import InputError

HTTP_PORT = 8400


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


async def body_within(reply: aiohttp.ClientResponse, most: int) -> bytes | None:
    """None for a body of more bytes than that, of which we read no more."""
    body = bytearray()
    async for chunk in reply.content.iter_any():
        body += chunk
        if len(body) > most:
            return None
    return bytes(body)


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
