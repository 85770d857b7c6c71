"""The judge's base URL, from the config or from OPENAI_BASE_URL."""

import os
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from srs_lightning.errors import SRSError
from srs_lightning.files import digest


@dataclass(frozen=True)
class Address:
    """A base URL, apart from its query: the openai client would append its path to the query.

    Attributes:
        url: None stands for OpenAI's own.
        query: What goes with every request.
    """

    url: str | None
    query: dict[str, str]

    @classmethod
    def of(cls, base_url: str | None) -> "Address":
        if not (given := base_url or os.environ.get("OPENAI_BASE_URL")):
            return cls(None, {})
        try:
            parts = urlsplit(given)
        except ValueError as error:
            raise SRSError("OPENAI_BASE_URL is not an address") from error
        path = parts.path.rstrip("/").removesuffix("/chat/completions")  # Azure's portal shows the whole address
        url = parts._replace(path=path, query="", fragment="").geturl()
        return cls(url, dict(parse_qsl(parts.query, keep_blank_values=True)))

    @property
    def digest(self) -> str:
        return digest(self.url)
