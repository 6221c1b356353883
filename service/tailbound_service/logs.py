"""One event a line on standard error: JSON for collectors, plain text on a terminal."""

import json
import logging
import sys
from datetime import UTC, datetime

BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class Formatter(logging.Formatter):
    def __init__(self, plain: bool) -> None:
        super().__init__()
        self._plain = plain

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC)
        facts = {k: v for k, v in vars(record).items() if k not in BUILT_IN and k[:1] != "_"}
        trace = {"traceback": self.formatException(record.exc_info)} if record.exc_info else {}
        level, event = record.levelname.lower(), record.getMessage()
        if self._plain:
            details = "".join(f" {key}={value!r}" for key, value in facts.items())
            line = f"{time.astimezone():%H:%M:%S} {level:7} {event}{details}"
            return "\n".join([line, *trace.values()])
        head = {"time": time.isoformat(timespec="milliseconds"), "level": level, "event": event}
        return json.dumps(head | facts | trace, default=str)


def configure_logging(level: str) -> None:
    """`level` is for Tailbound's own events; libraries report only their warnings."""
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False  # not shown
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(plain=sys.stderr.isatty()))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    for package in ("tailbound_api", "tailbound_service", "tailbound_workers"):
        logging.getLogger(package).setLevel(level.upper())
