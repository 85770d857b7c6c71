"""The client for OpenAI-compatible APIs, used for the judge and for vLLM. The openai package does the retries."""

import logging
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar
from urllib.parse import parse_qsl, quote_plus, urlencode, urlsplit

from srs_lightning.errors import SRSError, first_line

Reply = TypeVar("Reply")

BLANKED = "not-saved"
"""Takes the place of a value in an address's query, wherever the address is written down."""

_HARMLESS_PARAMETERS = ("api-version",)


class RequestError(Exception):
    """A request that failed, in a message that never holds the key.

    Attributes:
        kind: timeout, connection, rate_limit, rejected (any other 4xx) or server_error.
        status: The HTTP status if the server answered with an error, and else 0. `code` and `param` are from its body.
    """

    def __init__(self, kind: str, message: str, status: int = 0, code: Any = None, param: Any = None) -> None:
        super().__init__(message)
        self.kind, self.status, self.code, self.param = kind, status, str(code), str(param)


class APIClient:
    """Wraps `openai.OpenAI`, and sends a server nothing that is meant for another.

    Args:
        url: The API's address, without a query.
        key: Sent as the bearer token.
        retries: How often a request that fails is sent again.
        timeout: The seconds that one request may take.
        query: Goes with every request. Any of its values may be a key.
        headers: Go with every request.
        is_ambient: Whether this is the server that the environment's OPENAI_* variables are for.
    """

    def __init__(
        self,
        url: str,
        key: str,
        retries: int,
        timeout: float,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        is_ambient: bool = False,
    ) -> None:
        import openai  # it takes a second, and most runs use no API

        values = [value for name, value in (query or {}).items() if name not in _HARMLESS_PARAMETERS]
        self._secrets = sorted(filter(None, {key, *values, *map(quote_plus, values)}), key=len, reverse=True)
        for library in ("httpx", "httpx2") if values else ():  # they log each request's whole address
            logging.getLogger(library).addFilter(_blank_queries)
        key = key or "none"
        overrides: dict[str, Any] = {}
        if not is_ambient:  # openai adds these headers from the environment, whatever the address
            custom = [line.partition(":")[0].strip() for line in os.getenv("OPENAI_CUSTOM_HEADERS", "").split("\n")]
            overrides = {name: openai.Omit() for name in ("OpenAI-Organization", "OpenAI-Project", *custom) if name}
            overrides["Authorization"] = f"Bearer {key}"
        self._api = openai.OpenAI(
            api_key=key,
            base_url=url,
            max_retries=retries,
            timeout=timeout,
            default_query=query,
            default_headers=overrides | dict(headers or {}),
            http_client=openai.DefaultHttpxClient(follow_redirects=False),  # a redirect would carry headers elsewhere
        )

    def request(self, send: Callable[[Any], Reply]) -> Reply:
        """`send(api)`, whose failures become RequestErrors."""
        import openai

        try:
            return send(self._api)
        except openai.APIStatusError as error:
            status = error.status_code
            detail = error.body.get("message", error.body) if isinstance(error.body, dict) else error.body
            kind = "rate_limit" if status == 429 else "rejected" if status < 500 else "server_error"
            message = " ".join(self.scrubbed(f"HTTP {status}, {detail}").split())
            failure = RequestError(kind, message, status, error.code, error.param)
        except openai.APITimeoutError as error:
            failure = RequestError("timeout", first_line(error))
        except openai.APIConnectionError as error:
            failure = RequestError("connection", self.scrubbed(first_line(error.__cause__ or error)))
        except (openai.APIError, ValueError):
            failure = RequestError("server_error", "the reply is something other than JSON")
        raise failure  # outside `except`, so that the library's error, which can quote the key, is not chained

    def scrubbed(self, text: str) -> str:
        """The text with every secret replaced by "[key]"."""
        for secret in self._secrets:
            # A stand-in key such as "x" must not eat letters out of words.
            pattern = re.escape(secret) if len(secret) >= 8 else rf"(?<!\w){re.escape(secret)}(?!\w)"
            text = re.sub(pattern, "[key]", text)
        return text

    def close(self) -> None:
        self._api.close()


def read_key(variable: str, description: str) -> str:
    """The key in an environment variable, or "" if there is none. An error names the variable by `description`."""
    key = os.environ.get(variable, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise SRSError(f"the environment variable {description} holds characters that cannot be part of a key")
    return key


def without_secrets(url: str) -> str:
    """The address as it may be saved or shown: with no user part, and with its query's values blanked."""
    address, _, query = url.partition("#")[0].partition("?")
    pairs = parse_qsl(query, keep_blank_values=True)
    # A parameter without a value may itself be the key.
    kept = [
        (name, value if name in _HARMLESS_PARAMETERS else BLANKED) if value else (BLANKED, BLANKED)
        for name, value in pairs
    ]
    return re.sub(r"(?<=//)[^/]*@", "", address) + (f"?{urlencode(kept)}" if kept else "")


def _blank_queries(record: logging.LogRecord) -> bool:
    if isinstance(record.args, tuple):
        record.args = tuple(without_secrets(str(arg)) if hasattr(arg, "query") else arg for arg in record.args)
    return True


def is_plain_url(url: str) -> bool:
    """Whether it is an HTTP address without a user name or password."""
    try:
        parts = urlsplit(url)
        has_server = bool(parts.hostname) and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        return False
    return has_server and parts.scheme in ("http", "https") and url.isprintable() and " " not in url
