"""The schemas of Avro records come from one file, or from a schema registry."""

import base64
import math
import os
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote
from urllib.request import Request

from streamspec.contracts import InputError, require_extra
from streamspec_connectors._decode.messages import shown
from streamspec_connectors._decode.records.parsing import parse_json
from streamspec_connectors._decode.records.values import Unparsed
from streamspec_connectors._kafka import client
from streamspec_connectors._kafka.retry import RetryPolicy
from streamspec_connectors._kafka.security import secret
from streamspec_connectors._kafka.web import WebService

try:
    from streamspec_connectors._decode.records.avro import Parser, avro_parser, parse_framed
except ImportError:
    require_extra("fastavro", "avro", "--schema")
    raise

PREFIX = "STREAMSPEC_SCHEMA_"
_LARGEST_SCHEMA = 16 << 20
_MOST_REFERENCES = 100
_MOST_PARSERS = 1024
_SECONDS_UNKNOWN = 1.0
""""Not found" is believed this long. A replica may lag, and a schema may be imported later."""
_NOT_FOUND = 40401, 40402, 40403
"""These codes mean an unknown subject, version and schema. Any other 404 is a wrong URL."""


def avro_reader(place: str, retry_policy: RetryPolicy) -> Callable[[bytes], Any]:
    """Return a parser of framed records. No message repeats `place`, which may hold a password."""
    if "://" in place or re.match(r"[^/]*:[^/]*@", place):
        return partial(parse_framed, parser_of=_Registry(place, retry_policy).parser)
    try:
        parser = avro_parser(Path(place).expanduser().read_bytes())
    except OSError as error:
        raise InputError(
            f"Cannot read --schema {shown(place)} ({error.strerror}). "
            "Give an .avsc file, or a URL that starts with http:// or https://."
        ) from None
    except ValueError as error:
        raise InputError(f"--schema {shown(place)} {error}.") from None
    return partial(parse_framed, parser_of=lambda number: parser)


class _NotFoundError(ValueError):
    """The registry does not have a schema, though it may later."""


class _Registry:
    def __init__(self, url: str, retry_policy: RetryPolicy) -> None:
        if not re.fullmatch(r"https?://[][\w.:-]+(/[\w.~%/-]*)?", url, re.ASCII):
            raise InputError(
                "--schema needs a URL like https://host:8081, with no user or password in it. "
                f"Set those as {PREFIX}USERNAME and {PREFIX}PASSWORD."
            )
        self._url, self._retry_policy = url.rstrip("/"), retry_policy
        self._name = f"the schema registry at {self._url}"
        self._service = WebService(self._name, "--schema")
        self._parsers: dict[int, tuple[Parser, float]] = {}
        _authorization()

    def parser(self, number: int) -> Parser:
        known = self._parsers.get(number)
        if known is None or known[1] < time.monotonic():
            if len(self._parsers) >= _MOST_PARSERS:
                self._parsers = {}
            known = self._parsers[number] = self._fetch(number)
        return known[0]

    def _fetch(self, number: int) -> tuple[Parser, float]:
        """Return the parser, and when it expires.

        The records of an unusable schema are rejected, and the job goes on.
        """
        try:
            found = self._get(f"schemas/ids/{number}")
            if (kind := found.get("schemaType") or "AVRO") == "JSON":
                return parse_json, math.inf
            if kind != "AVRO":
                raise ValueError(f"is {shown(str(kind))}, not Avro")
            return avro_parser(found["schema"], self._references(found, {}).values()), math.inf
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            unparsed = Unparsed(f"the record's schema {number} {error}")
            lasts = _SECONDS_UNKNOWN if isinstance(error, _NotFoundError) else math.inf
            return lambda body: unparsed, time.monotonic() + lasts

    def _references(self, schema: dict[str, Any], known: dict[str, str]) -> dict[str, str]:
        """Each after those that it needs."""
        for each in schema.get("references") or ():
            path = f"subjects/{quote(each['subject'], safe='')}/versions/{int(each['version'])}"
            if path not in known:
                if len(known) == _MOST_REFERENCES:
                    raise ValueError(f"refers to more than {_MOST_REFERENCES} others")
                known[path] = ""
                self._references(found := self._get(path), known)
                del known[path]
                known[path] = found["schema"]
        return known

    def _get(self, path: str) -> dict[str, Any]:
        retry_policy, seconds = self._retry_policy, 2 * client.REQUEST_SECONDS
        status, body = retry_policy.retry(
            lambda: retry_policy.call_with_timeout(lambda: self._ask(path), seconds)
        )
        found = body if isinstance(body, dict) else {}
        if status == 404 and found.get("error_code") in _NOT_FOUND:
            raise _NotFoundError(f"is not in {self._name}")
        if status in (401, 403):
            raise InputError(
                f"The login to {self._name} was refused (HTTP {status}). "
                f"Check {PREFIX}USERNAME and {PREFIX}PASSWORD."
            )
        if status != 200 or not isinstance(found.get("schema"), str):
            raise InputError(f"No schema came from {self._name} (HTTP {status}). Check --schema.")
        return found

    def _ask(self, path: str) -> tuple[int, Any]:
        request = Request(f"{self._url}/{path}", headers=_authorization())
        status, body = self._service.ask(request, client.REQUEST_SECONDS, _LARGEST_SCHEMA)
        return status, parse_json(body)


def _authorization() -> dict[str, str]:
    """Read for each request, so that the password is not kept and may change."""
    if not (user := os.environ.get(PREFIX + "USERNAME")):
        return {}
    in_file = PREFIX + "PASSWORD_FILE"
    password = secret(PREFIX + "PASSWORD", os.environ.get(in_file), in_file) or ""
    login = base64.b64encode(os.fsencode(f"{user}:{password}")).decode()
    return {"Authorization": f"Basic {login}"}
