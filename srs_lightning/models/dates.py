"""One date for the chat templates that print today's."""

import datetime
import json
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from srs_lightning.errors import SRSError
from srs_lightning.files import write_json

if TYPE_CHECKING:
    from srs_lightning.models.chat import Chat

_DIRECTIVE = re.compile(r"%-?[aAbBcdeFHIjmMpSTuUwWxXyYzZ]")


@cache
def today() -> str:
    """The day on which this process first asked, so that midnight changes nothing."""
    return datetime.date.today().isoformat()


def checked_date(date: object) -> str:
    try:
        return datetime.date.fromisoformat(str(date)).isoformat()
    except ValueError:
        raise SRSError(f"a date is written as 2025-12-31, not {date!r}") from None


def keep_date(folder: Path, chats: Iterable["Chat"]) -> str | None:
    """Give the chats that need a date the one that the run in `folder` began with. None if there are no such chats."""
    templates = [chat.template for chat in chats if chat.template is not None]
    if not (dated := [template for template in templates if template.prints_date and template.given_date is None]):
        return None
    record = folder / "date.json"
    if not record.exists():
        write_json(record, {"format_version": 1, "date": today()})
    try:
        date = checked_date(json.loads(record.read_bytes())["date"])
    except (ValueError, KeyError, TypeError) as error:
        raise SRSError(f'{record} is damaged: it should hold the run\'s day, as {{"date": "2025-12-31"}}') from error
    for template in dated:
        template.run_date = date
    return date


@cache
def with_date(template: str, date: str) -> str:
    """transformers lets no function into a template, so a macro takes the place of its clock."""
    day = datetime.date.fromisoformat(date)
    codes = sorted(set(_DIRECTIVE.findall(template)))
    filters = "".join(f" | replace('{code}', {json.dumps(day.strftime(code))})" for code in codes)
    return f"{{% macro strftime_now(format) %}}{{{{ format{filters} }}}}{{% endmacro %}}\n{template}"
