"""The client for OpenAI-compatible APIs, which the judge and vLLM's server share. openai does the backing off."""

import os
import re
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import urlsplit

from srs_lightning.errors import SRSError, first_line

Reply = TypeVar("Reply")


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
    """Wraps `openai.OpenAI`, which takes the `options`."""

    def __init__(self, key: str, **options: Any) -> None:
        import openai  # it takes a second, and most runs use no API

        self._key, self._api = key, openai.OpenAI(api_key=key or "none", **options)

    def request(self, send: Callable[[Any], Reply]) -> Reply:
        """`send(api)`, whose failures become RequestErrors."""
        import openai

        try:
            return send(self._api)
        except openai.APIStatusError as error:
            status, said = error.status_code, error.body
            said = said.get("message", said) if isinstance(said, dict) else said
            kind = "rate_limit" if status == 429 else "rejected" if status < 500 else "server_error"
            message = " ".join(self.scrubbed(f"HTTP {status}, {said}").split())
            failure = RequestError(kind, message, status, error.code, error.param)
        except openai.APITimeoutError as error:
            failure = RequestError("timeout", first_line(error))
        except openai.APIConnectionError as error:
            failure = RequestError("connection", self.scrubbed(first_line(error.__cause__ or error)))
        except (openai.APIError, ValueError):
            failure = RequestError("server_error", "the reply is something other than JSON")
        raise failure  # out here, so that the library's error, which can quote the key, is not chained to it

    def scrubbed(self, text: str) -> str:
        # A stand-in key such as "x" must not eat letters out of words.
        pattern = re.escape(self._key) if len(self._key) >= 8 else rf"(?<!\w){re.escape(self._key)}(?!\w)"
        return re.sub(pattern, "[key]", text) if self._key else text

    def close(self) -> None:
        self._api.close()


def read_key(variable: str, description: str) -> str:
    """The key in an environment variable, or "" if there is none. An error names the variable by `description`."""
    key = os.environ.get(variable, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise SRSError(f"the environment variable {description} holds characters that cannot be part of a key")
    return key


def is_plain_url(url: str) -> bool:
    """Whether it is an HTTP address without a user name or password."""
    try:
        parts = urlsplit(url)
        has_server = bool(parts.hostname) and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        return False
    return has_server and parts.scheme in ("http", "https") and url.isprintable() and " " not in url
