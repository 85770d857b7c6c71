"""The `judge` section of the config."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, get_args
from urllib.parse import parse_qsl, urlsplit

from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.evaluation.judge.question import read_rubric
from srs_lightning.models.api_client import BLANKED, is_plain_url, read_key, without_secrets

LimitField = Literal["max_completion_tokens", "max_tokens"]

_OPENAI = "https://api.openai.com/v1"
_CREDENTIAL = re.compile("key|token|secret|auth|sig|pass|code", re.I)  # in the name of a query's parameter


class Address(NamedTuple):
    """A base URL apart from its query, since the openai client would append its path to the query."""

    url: str
    query: dict[str, str]

    @classmethod
    def of(cls, base_url: str | None) -> "Address":
        """Without a `base_url` it is OPENAI_BASE_URL, or else OpenAI's own address."""
        given = base_url or os.environ.get("OPENAI_BASE_URL") or _OPENAI
        if not is_plain_url(given):
            raise SRSError("OPENAI_BASE_URL must be an http:// or https:// address with no user name or password")
        parts = urlsplit(given)
        path = parts.path.rstrip("/").removesuffix("/chat/completions")  # Azure's portal shows the whole address
        query = dict(parse_qsl(parts.query, keep_blank_values=True))
        if BLANKED in query.values():
            raise SRSError(
                "judge.base_url was saved without the values in its query, which may be keys. "
                "Give --judge.base_url again, or set it to null and keep the address in OPENAI_BASE_URL"
            )
        return cls(parts._replace(path=path, query="", fragment="").geturl(), query)

    @property
    def is_openai(self) -> bool:
        return self.url == _OPENAI

    @property
    def is_ambient(self) -> bool:
        """Whether this is the server that the openai client would take from the environment."""
        ambient = os.environ.get("OPENAI_BASE_URL") or _OPENAI
        return is_plain_url(ambient) and urlsplit(self.url)[:2] == urlsplit(ambient)[:2]

    def identity(self) -> list[object]:
        """The parts of the address that may choose the model, which a key in its query does not."""
        return [self.url, {name: value for name, value in self.query.items() if not _CREDENTIAL.search(name)}]


@dataclass
class JudgeSettings:
    """A language model that scores pairs of responses, through an OpenAI-compatible API.

    Args:
        model: The judge's name at the API. Without one, nothing is judged.
        base_url: The API's address, with any query. By default it is OPENAI_BASE_URL, or else OpenAI's own. The
            query's values are not saved with a run, except for api-version.
        api_key_env: The name of the environment variable that holds the key.
        rubric: A text file that says what to score, in place of the built-in rubric.
        prompts: How many prompts to judge for each pair of methods.
        seed: Picks the prompts, and which response is shown first.
        both_orders: Ask in both orders and add the scores, at twice the cost.
        concurrency: The most requests in flight at once.
        retries: How often to repeat a request after a 429, a 5xx or a time-out, with growing waits.
        timeout: Seconds to wait for one reply.
        max_tokens: The limit on a reply, hidden reasoning included. With null the server decides.
        temperature: The judge's temperature. By default none is sent, since reasoning models reject it.
        pairs: The comparisons, each as method:opponent. By default every method meets base, one that samples
            in a greedy run meets sampled-base too, and each srs-X meets the other X methods.
        cache: The folder of verdicts, which runs can share. By default it is verdicts/ in the run's folder.
        max_tokens_field: The name under which the limit is sent. Reasoning models need the default, and Ollama
            reads only max_tokens.
    """

    model: str | None = None
    base_url: str | None = None
    api_key_env: str = "OPENAI_API_KEY"
    rubric: Path | None = None
    prompts: int = 300
    seed: int = 0
    both_orders: bool = False
    concurrency: int = 8
    retries: int = 12  # the waits add up to about a minute, the window of a token-per-minute limit
    timeout: float = 120.0
    max_tokens: int | None = 4096
    temperature: float | None = None
    pairs: list[str] | None = None
    cache: Path | None = None
    max_tokens_field: LimitField = "max_completion_tokens"

    def __post_init__(self) -> None:
        require_within(1, **{"judge.prompts": self.prompts, "judge.max_tokens": self.max_tokens})
        require_within(1, 1000, **{"judge.concurrency": self.concurrency})
        require_within(0, **{"judge.retries": self.retries})
        require_within(0, 2, **{"judge.temperature": self.temperature})
        require_positive(**{"judge.timeout": self.timeout})
        if self.max_tokens_field not in get_args(LimitField):
            raise SRSError(f"judge.max_tokens_field must be {' or '.join(get_args(LimitField))}")
        if self.model is not None and not self.model.strip():
            raise SRSError("judge.model is empty: name a model, or give null to turn the judge off")
        # These two messages do not quote the value, which may be a key pasted in the wrong place.
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", self.api_key_env):
            raise SRSError("judge.api_key_env must be the name of an environment variable, not the key itself")
        if self.base_url is not None and not is_plain_url(self.base_url):
            raise SRSError("judge.base_url must be an http:// or https:// address with no user name or password")
        if self.pairs is not None and not self.pairs:
            raise SRSError("judge.pairs is empty: name a pair, or give null for the default ones")
        for pair in self.pairs or []:
            split_pair(pair)

    def check(self) -> None:
        """Refuse a missing key or rubric, or a bad address, without a request."""
        self.read_key()
        Address.of(self.base_url)
        read_rubric(self.rubric)

    def read_key(self) -> str:
        # A key that was pasted in the variable's place must not be quoted. No key is all in capitals.
        shown = self.api_key_env if self.api_key_env.isupper() else "that judge.api_key_env names"
        if key := read_key(self.api_key_env, shown):
            return key
        advice = f"set the environment variable {shown} (to any text, if the server checks none)"
        raise SRSError(f"the judge needs a key: {advice}")

    def __repr__(self) -> str:
        shown = vars(self) | {"base_url": self.base_url and without_secrets(self.base_url)}
        return f"JudgeSettings({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


def split_pair(pair: str) -> tuple[str, str]:
    names = [name.strip() for name in pair.split(":")]
    if len(names) != 2 or not all(names) or names[0] == names[1]:
        raise SRSError(f"each of judge.pairs names two different methods, as in srs-args:args, but one is {pair!r}")
    return names[0], names[1]
