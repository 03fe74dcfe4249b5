"""Structured logs. Each event is a name with fields; the metrics are counted from the same ones."""

import contextlib
import datetime
import json
import logging
import re
from collections.abc import Iterator
from typing import Any

log = logging.getLogger("thinwire")
_WORD = re.compile(r"[\w.:/-]+", re.ASCII)


def emit(event: str, /, **fields: str | float) -> None:
    if log.isEnabledFor(logging.INFO):  # as log.info, without its slow search for the caller
        extra = {"fields": fields}
        log.handle(log.makeRecord(log.name, logging.INFO, "", 0, event, (), None, extra=extra))


def alert(event: str, /, **fields: str | float) -> None:
    """An event of a service that its operator should act on."""
    log.warning(event, extra={"fields": fields})


def warn(event: str, problem: str) -> None:
    """The message is the sentence, since a client has no formatter to show the fields."""
    log.warning("%s", problem, extra={"fields": {"event": event, "problem": problem}})


def timestamp(moment: float) -> str:
    when = datetime.datetime.fromtimestamp(moment, datetime.UTC)
    return when.isoformat(timespec="milliseconds").replace("+00:00", "Z")


@contextlib.contextmanager
def logged_to_stderr(as_json: bool) -> Iterator[None]:
    handler, level = logging.StreamHandler(), log.level
    handler.setFormatter(LineFormatter(as_json))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeHandler(handler)


class LineFormatter(logging.Formatter):
    """One line an event, whatever its fields hold."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": timestamp(record.created),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(fields)
        return " ".join([f"{key}={_quoted(value)}" for key, value in fields.items()])


def _quoted(value: Any) -> str:
    is_plain = _WORD.fullmatch(value) if isinstance(value, str) else type(value) in (int, float)
    return str(value) if is_plain else json.dumps(value)
