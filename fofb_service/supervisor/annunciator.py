"""Keeps what operators are told: the last outcomes in words, and the alarms that stand."""

import logging
import time

log = logging.getLogger(__name__)

RECENT = 10


class Annunciator:
    def __init__(self) -> None:
        self.message = "started"
        self.refused = False
        """Whether `message` is bad news."""
        self.alarms: dict[str, str] = {}
        self.recent: tuple[tuple[float, str], ...] = ((time.time(), self.message),)
        """The last messages and their times, the latest first."""

    def say(self, message: str, refused: bool = False, detail: str = "") -> None:
        """Make `message` the latest message, and log it.

        `detail` follows it in the log and in `recent`.
        """
        self.message, self.refused = message, refused
        self._note(message + detail, logging.WARNING if refused else logging.INFO)

    def alarm(self, name: str, cause: str | None) -> None:
        """Raise an alarm, change its cause or, with None, clear it."""
        before = self.alarms.get(name)
        if cause and cause != before:
            self.alarms[name] = cause
            if cause in self.message:  # a refusal has just given the same news
                return
            if before:
                log.warning("%s", cause)
            else:
                self.say(cause, refused=True)
        elif before and not cause:
            del self.alarms[name]
            if self.message == before:
                self.say(f"cleared: {before}")
            else:
                self._note(f"cleared: {before}", logging.INFO)

    def _note(self, message: str, level: int) -> None:
        self.recent = ((time.time(), message), *self.recent[: RECENT - 1])
        log.log(level, "%s", message)
