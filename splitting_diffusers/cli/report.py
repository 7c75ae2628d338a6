"""What a command has to say."""

from typing import Any, NamedTuple


class Report(NamedTuple):
    """The same result for people and for `--json`."""

    text: str
    data: dict[str, Any]
