"""One date for the chat templates that print today's."""

import datetime
import json
import re
from functools import cache

from srs_lightning.errors import SRSError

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


@cache
def with_date(template: str, date: str) -> str:
    """The template with `strftime_now` fixed to `date`. It is a macro, since transformers passes on no functions."""
    day = datetime.date.fromisoformat(date)
    codes = sorted(set(_DIRECTIVE.findall(template)))
    filters = "".join(f" | replace('{code}', {json.dumps(day.strftime(code))})" for code in codes)
    return f"{{% macro strftime_now(format) %}}{{{{ format{filters} }}}}{{% endmacro %}}\n{template}"
