"""What operators are told: the last outcome in words, and the alarms that stand."""

import logging

log = logging.getLogger(__name__)


class Annunciator:
    def __init__(self) -> None:
        self.message = "started"
        self.refused = False
        """Whether `message` is bad news."""
        self.alarms: dict[str, str] = {}

    def say(self, message: str, refused: bool = False) -> None:
        self.message, self.refused = message, refused
        log.log(logging.WARNING if refused else logging.INFO, "%s", message)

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
                log.info("cleared: %s", before)
