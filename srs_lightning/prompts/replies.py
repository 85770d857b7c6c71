"""Replies that come with a prompt: a preference pair, or a response sampled elsewhere."""

from dataclasses import dataclass

from srs_lightning.prompts.prompt import Prompt


@dataclass(frozen=True)
class Pair:
    """Two replies to one prompt, of which `chosen` was preferred."""

    prompt: Prompt
    chosen: str
    rejected: str


@dataclass(frozen=True)
class Response:
    """A response as its sampler wrote it.

    Attributes:
        text: The response, with any space around it.
        token_ids: Its tokens, if the file has them.
        finished: False if the length limit cut it off, and None if the file does not say.
    """

    text: str
    token_ids: list[int] | None = None
    finished: bool | None = None
