"""A model behind vLLM or another OpenAI-compatible server. The openai client does the backing off."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar
from urllib.parse import urlsplit

from srs_lightning.errors import SRSError, first_line, require_positive, require_within

Item = TypeVar("Item")
Result = TypeVar("Result")

KEY_VARIABLE = "VLLM_API_KEY"  # never OPENAI_API_KEY, which is for another host


class Server:
    """Connects when it is first asked, so that a run whose work is stored needs no server.

    Args:
        url: Its address, with or without `/v1`.
        concurrency: The most requests in flight.
        timeout: The seconds that one request may take.
        retries: How often a request that fails is sent again.
    """

    def __init__(self, url: str, concurrency: int = 32, timeout: float = 600.0, retries: int = 6) -> None:
        require_positive(concurrency=concurrency, timeout=timeout)
        require_within(0, retries=retries)
        try:
            parts = urlsplit(url)
            is_address = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_address = False
        if not is_address or parts.query or parts.username:
            raise SRSError(f"a server's address looks like http://host:8000/v1, and its key goes in {KEY_VARIABLE}")
        self.url = url.rstrip("/").removesuffix("/v1")
        self._concurrency, self._timeout, self._retries = concurrency, timeout, retries

    def __str__(self) -> str:
        return f"the server at {self.url}"

    def models(self) -> dict[str, str]:
        """The name of each model that it serves, and where that was loaded from."""
        with self._asking("/v1/models"), self.reading("a list of models"):
            listed = self._client.get(f"{self.url}/v1/models", cast_to=object)["data"]
            return {each["id"]: each.get("root") or each["id"] for each in listed}

    def model_like(self, name: str) -> str | None:
        """Its name for the model of this hub id or folder."""
        models = self.models()
        exact = [served for served, root in models.items() if name in (served, root)]
        alike = [served for served, root in models.items() if _last_part(name) in map(_last_part, (served, root))]
        return next(iter(exact + alike), None)

    def post(self, path: str, body: Mapping[str, Any]) -> Any:
        with self._asking(path):
            return self._client.post(self.url + path, cast_to=object, body=body)

    def map(self, ask: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`ask` of each item, several at a time. Once one has failed, no more are begun."""
        failures: list[Exception] = []

        def unless_failed(item: Item) -> Result:
            if failures:
                raise failures[0]
            try:
                return ask(item)
            except Exception as error:
                failures.append(error)
                raise

        pool = ThreadPoolExecutor(self._concurrency)
        try:
            return list(pool.map(unless_failed, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    @contextmanager
    def reading(self, expected: str) -> Iterator[None]:
        """Blame the server for a reply of another shape, which the client lets through."""
        try:
            yield
        except SRSError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError):
            raise SRSError(f"{self} replied with something other than {expected}") from None

    @cached_property
    def _client(self) -> Any:
        import openai  # it takes a second, and most runs have no server

        if not (self._key.isascii() and self._key.isprintable()):
            raise SRSError(f"the environment variable {KEY_VARIABLE} holds characters that cannot be part of a key")
        return openai.OpenAI(
            api_key=self._key or "none", base_url=self.url, max_retries=self._retries, timeout=self._timeout
        )

    @property
    def _key(self) -> str:
        return os.environ.get(KEY_VARIABLE, "").strip()

    @contextmanager
    def _asking(self, path: str) -> Iterator[None]:
        import openai

        try:
            yield
            return
        except openai.APITimeoutError:
            problem = f"gave no reply in {self._timeout:g} s: send fewer requests at once, or raise the timeout"
        except openai.APIConnectionError as error:
            problem = f"is down or cannot be reached ({first_line(error.__cause__ or error)})"
        except openai.APIStatusError as error:
            said = str(error.body.get("message", error.body) if isinstance(error.body, dict) else error.body)
            said = " ".join((said.replace(self._key, "<key>") if self._key else said).split())
            problem = f"{_meaning(error.status_code, path)} (status {error.status_code}: {said:.200})"
        except (openai.APIError, ValueError) as error:
            if isinstance(error, SRSError):
                raise
            problem = "replied with something other than JSON"
        raise SRSError(f"{self} {problem}. Finished work is kept") from None


def _meaning(status: int, path: str) -> str:
    if status in (401, 403):
        return f"wants another key in the environment variable {KEY_VARIABLE}"
    if status in (429, 503):
        return "is overloaded: send fewer requests at once"
    if status == 404:
        return f"does not serve this model at {path}"
    return "failed" if status >= 500 else "rejected a request"


def _last_part(name: str) -> str:
    return name.rstrip("/").rpartition("/")[2]
