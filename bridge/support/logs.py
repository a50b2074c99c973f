"""The form of the log's lines, for a terminal or the journal, with passwords masked."""

import logging
import os
import re
import sys
import threading
from typing import Any, TextIO

_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*@")
# Syslog's priorities, by the lowest log level that has each.
_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6, 0: 7}


class Log(logging.LoggerAdapter[logging.Logger]):
    """Opens each line with what it is about: a device, a port, the broker."""

    def __init__(self, subject: str) -> None:
        super().__init__(logging.getLogger("bridge"), {"subject": subject})


class _Formatter(logging.Formatter):
    def __init__(self, secret: str | None) -> None:
        self._is_for_journal = _writes_to_journal()
        time = "" if self._is_for_journal else "%(asctime)s "  # the journal adds its own
        super().__init__(f"{time}%(levelname)s %(subject)s: %(message)s")
        self._secret = secret

    def format(self, record: logging.LogRecord) -> str:
        record.__dict__.setdefault("subject", record.name)
        text = _CREDENTIALS.sub("***@", super().format(record))
        return _with_priority(text, record.levelno) if self._is_for_journal else text

    def formatException(self, ei: Any) -> str:  # noqa: N802
        # Our own messages never hold the password; a library's exception might.
        text = super().formatException(ei)
        return text.replace(self._secret, "***") if self._secret else text


class _Handler(logging.StreamHandler[TextIO]):
    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr  # looked up each time, as a live table replaces it
        super().emit(record)


def set_up(level: str, secret: str | None = None) -> None:
    handler = _Handler()
    handler.setFormatter(_Formatter(secret))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("bridge").setLevel(level.upper())
    threading.excepthook = _on_thread_failure


def print_error(text: str) -> None:
    """Print the error that ends a command, so that the journal too takes it for one."""
    print(_with_priority(text, logging.ERROR) if _writes_to_journal() else text, file=sys.stderr)


def _writes_to_journal() -> bool:
    """Compare JOURNAL_STREAM with stderr, as a shell in a desktop's terminal inherits it too."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _with_priority(text: str, level: int) -> str:
    """Mark each line, as the journal makes an entry of each."""
    priority = next(number for lowest, number in _PRIORITIES.items() if level >= lowest)
    return "\n".join(f"<{priority}>{line}" for line in text.split("\n"))


def _on_thread_failure(failure: threading.ExceptHookArgs) -> None:
    # pyserial's RFC 2217 reader dies of a broken connection, which its bus reports properly.
    level = logging.DEBUG if isinstance(failure.exc_value, OSError) else logging.ERROR
    Log("bridge").log(level, "a thread has failed", exc_info=failure.exc_value)
