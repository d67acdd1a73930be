"""The server's log: one JSON object a line, on stderr.

Log an event with `log.info("table loaded", extra={"model": name})`.
"""

import json
import logging
from datetime import UTC, datetime

_STANDARD_KEYS = {*vars(logging.makeLogRecord({})), "message", "color_message"}


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage().strip(),
            "pid": record.process,
            **{key: value for key, value in vars(record).items() if key not in _STANDARD_KEYS},
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def log_as_json() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger(__package__).setLevel(logging.INFO)
    logging.captureWarnings(True)
