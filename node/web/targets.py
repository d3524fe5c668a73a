"""The arguments of `peerwatt watch`, checked."""

import re
import ssl
from collections.abc import Callable
from pathlib import Path

from yarl import URL

from peerwatt.node.net.client import base_url
from peerwatt.node.net.security import read_secret
from peerwatt.node.web.watcher import Watched
from peerwatt.protocol.errors import InputError

_NAMED = re.compile(r"(?:([\w.-]+)=)?(.*)", re.DOTALL)


def nodes(arguments: list[str]) -> list[Watched]:
    found: dict[str, Watched] = {}
    for argument in arguments:
        name, text = _NAMED.findall(argument)[0]
        url = base_url(text)
        if URL(url) != URL(url).with_user(None).with_query(None).with_fragment(None):
            raise InputError(f"{text!r}: a node's URL has no user, query or fragment")
        if name and any(each.name == name for each in found.values()):
            raise InputError(f"{argument!r}: the id {name} is given twice")
        found.setdefault(url, Watched(url, name or None))
    return list(found.values())


def tokens(path: Path | None) -> Callable[[str], str | None]:
    """Gives the token for an id. All are read now, so that a node's reply never picks a path."""
    if path is None:
        return lambda _: None
    if not path.is_dir():
        token = _token(path)
        return lambda _: token
    by_id = {file.parent.name: _token(file) for file in path.glob("*/token")}
    if not by_id:
        raise InputError(f"{path}: it holds no <id>/token; give the folder that deploy wrote")
    return by_id.get


def trusting(ca: Path | None) -> ssl.SSLContext | None:
    try:
        return ssl.create_default_context(cafile=ca) if ca else None
    except OSError as error:
        raise InputError(f"{ca}: not a CA certificate: {error.strerror}") from None


def _token(path: Path) -> str:
    token = read_secret(path)
    if not token.isprintable():
        raise InputError(f"{path}: expected one token, on one line")
    return token
