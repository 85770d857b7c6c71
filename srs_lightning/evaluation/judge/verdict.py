"""The outcome of one question to the judge."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Verdict:
    """Two scores, or the cause for which there are none.

    Attributes:
        margin: The score of the response shown first, minus that of the second.
        failure: Why there is no margin.
        reply: The judge's words, or None if the request got no reply and so cost nothing.
        max_tokens: The limit under which the judge wrote.
        model: The model that the reply named, if it named one.
        server: A digest of the address that replied.
    """

    margin: float | None = None
    failure: str | None = None
    reply: str | None = None
    prompt_tokens: int = 0
    completion_tokens: int = 0
    max_tokens: int | None = None
    model: str | None = None
    server: str | None = None
