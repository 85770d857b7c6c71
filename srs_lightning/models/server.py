"""A model behind vLLM or another OpenAI-compatible server."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.models.api_client import APIClient, RequestError, is_plain_url, read_key

Item = TypeVar("Item")
Result = TypeVar("Result")

KEY_VARIABLE = "VLLM_API_KEY"  # never OPENAI_API_KEY, which is for another host


class Server:
    """A server that is connected to on first use, so that a run whose work is stored does not need it.

    Args:
        url: Its address, with or without `/v1`.
        concurrency: The most requests in flight.
        timeout: The seconds that one request may take.
        retries: How often a request that fails is sent again.
        key_variable: The environment variable that holds its key.
    """

    def __init__(
        self,
        url: str,
        concurrency: int = 32,
        timeout: float = 600.0,
        retries: int = 6,
        key_variable: str = KEY_VARIABLE,
    ) -> None:
        require_positive(concurrency=concurrency, timeout=timeout)
        require_within(0, retries=retries)
        if not (key_variable.isidentifier() and key_variable.isupper()):  # not quoted, since it may be the key itself
            raise SRSError("a server's api_key_env is the name of an environment variable, in capitals")
        self._key_variable = key_variable
        if not is_plain_url(url) or "?" in url or "#" in url:
            raise SRSError(f"a server's address looks like http://host:8000/v1, and its key goes in {key_variable}")
        self.url = url.rstrip("/").removesuffix("/v1")
        self.concurrency, self._timeout, self._retries = concurrency, timeout, retries

    def __str__(self) -> str:
        return f"the server at {self.url}"

    def models(self) -> dict[str, str]:
        """The name of each model that it serves, and where that was loaded from."""
        reply = self._request("get", "/v1/models")
        with self.reading("a list of models"):
            return {model["id"]: model.get("root") or model["id"] for model in reply["data"]}

    def model_like(self, name: str) -> str | None:
        """Its name for the model of this hub id or folder."""
        models = self.models()
        exact = [served for served, root in models.items() if name in (served, root)]
        alike = [served for served, root in models.items() if _last_part(name) in map(_last_part, (served, root))]
        return next(iter(exact + alike), None)

    def post(self, path: str, body: Mapping[str, Any]) -> Any:
        return self._request("post", path, body=body)

    def map(self, ask: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call `ask` on each item, several at a time. Once one call has failed, no more are begun."""
        failures: list[Exception] = []

        def unless_failed(item: Item) -> Result:
            if failures:
                raise failures[0]
            try:
                return ask(item)
            except Exception as error:
                failures.append(error)
                raise

        pool = ThreadPoolExecutor(self.concurrency)
        try:
            return list(pool.map(unless_failed, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    @contextmanager
    def reading(self, expected: str) -> Iterator[None]:
        """Turn an error in parsing a reply into one that says what was expected. The client checks no shapes."""
        try:
            yield
        except SRSError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError):
            raise SRSError(f"{self} replied with something other than {expected}") from None

    @cached_property
    def _client(self) -> APIClient:
        key = read_key(self._key_variable, self._key_variable)
        return APIClient(self.url, key, self._retries, self._timeout)

    def _request(self, verb: str, path: str, **body: Any) -> Any:
        try:
            return self._client.request(lambda api: getattr(api, verb)(self.url + path, cast_to=object, **body))
        except RequestError as error:
            raise SRSError(f"{self} {self._meaning(error, path)} ({error!s:.200}). Finished work is kept") from None

    def _meaning(self, error: RequestError, path: str) -> str:
        if error.status in (401, 403):
            return f"wants another key in the environment variable {self._key_variable}"
        if error.status in (429, 503):
            return "is overloaded: send fewer requests at once"
        if error.status == 404:
            return f"does not serve this model at {path}"
        return {
            "timeout": f"gave no reply in {self._timeout:g} s: send fewer requests at once, or raise the timeout",
            "connection": "is down or cannot be reached",
            "rejected": "rejected a request",
        }.get(error.kind, "failed")


def _last_part(name: str) -> str:
    return name.rstrip("/").rpartition("/")[2]
