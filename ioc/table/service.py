"""The PVs of the IOC as a whole."""

import os
import socket
import time

from fofb_service.supervisor.annunciator import RECENT

from .kinds import Group, Kind, Pv, Severity, alarm, command
from .scope import Scope

DOUBLE, LONG, ENUM, STRING, TEXT = Kind.DOUBLE, Kind.LONG, Kind.ENUM, Kind.STRING, Kind.TEXT
LOG_BYTES = 2048


def _next_reload(scope: Scope) -> str:
    schedule = scope.supervisor.shift_reload.schedule
    instant = schedule.next_after(time.time())
    return "not scheduled" if instant is None else schedule.describe(instant)


def _clock(instant: float) -> str:
    return time.strftime("%m/%d/%Y %H:%M:%S", time.localtime(instant))


def _log(scope: Scope) -> str:
    """A long message is cut short, so that it leaves room for the others."""
    lines, most = [], LOG_BYTES // RECENT - len("...\n")
    for instant, message in scope.annunciator.recent:
        when = time.strftime("%b %d %H:%M:%S", time.localtime(instant))
        line = f"{when}  {' '.join(message.split())}".encode(errors="replace")
        lines.append(line[:most].decode(errors="ignore") + "..." * (len(line) > most))
    return "\n".join(lines)


# fmt: off
GENERAL = Group("The IOC", [
    Pv("MESSAGE", TEXT, "The last outcome, in words", lambda s: s.annunciator.message,
       severity=lambda s: Severity(s.annunciator.refused), archive_s=1,
       note="MINOR for a refusal or other bad news."),
    Pv("ALARMS", TEXT, "The causes of all alarms that stand",
       lambda s: "; ".join(s.annunciator.alarms.values()),
       severity=lambda s: Severity.MAJOR if s.annunciator.alarms else Severity.NO_ALARM),
    alarm("ALARM:STREAM", "stream", "What is wrong with the stream",
          "The feedback itself is not affected. Check the FA archiver and the network to it. The "
          "IOC reconnects by itself. If devices give only zeros, see that the archiver is fed "
          "their ids, or switch them off."),
    alarm("ALARM:INTERNAL", "internal", "Which part of the IOC has failed",
          "The IOC has met a fault in its own code, and has started that part again. The loop and "
          "the DSP's trips are not affected. The alarm clears after 10 s without another failure. "
          "If it stays, that part is not working: restart the IOC, and report what it logged."),
])

LOG = Group("The log", version=lambda s: s.annunciator.recent, pvs=[
    Pv("LOG", TEXT, "The last ten messages, latest first", _log, text_bytes=LOG_BYTES,
       note="2,048 characters."),
])

SHIFT = Group("Reload, permit and store", control=True, pvs=[
    command("RELOAD", "The shift-start reload, now",
            lambda s, op: s.supervisor.shift_reload.reload(op)),
    Pv("RELOAD:NEXT", STRING, "When the next shift-start reload is", _next_reload),
    Pv("RELOAD:LAST", TEXT, "Time and outcome of the last reload",
       lambda s: s.supervisor.shift_reload.last_outcome, archive_s=1),
    Pv("PERMIT", ENUM, "Whether the loop may be closed",
       lambda s: "No" if s.supervisor.permit.refusal else "Yes", choices=("No", "Yes"),
       archive_s=1, note="Always `Yes` without a `[permit]` table."),
    alarm("ALARM:RELOAD", "reload", "Why the last reload was not done",
          "If it is undecided, wait for the link to the DSP. If it was refused, the earlier gains "
          "still run. Mend the matrix file and press RELOAD. If the new matrix "
          "is right, COMPUTE, look at the figures, and LOAD."),
    alarm("ALARM:PERMIT", "permit", "Why there is no permit",
          "The IOC opens the loop, and keeps it open. When the beam, or the permit's PV, is back, "
          "close the loop again."),
    alarm("ALARM:COMPUTE", "compute", "Why a computation was stopped",
          "The loop is not affected. Check that the matrix file's disk answers, and that the host "
          "has a processor to spare. The next computation that finishes clears this alarm."),
    alarm("ALARM:STORE", "store", "Why nothing can be recorded",
          "A running loop is not affected, and can be opened and closed. Free some disk space "
          "under state_dir; until then settings and loads may be refused. If the store was "
          "corrupt, move the file named in the alarm elsewhere and keep it."),
])

HEALTH = Group("Health, as in iocStats", version=lambda s: s.health.heartbeat, pvs=[
    Pv("HEARTBEAT", LONG, "Counts seconds", lambda s: s.health.heartbeat, archive_s=600,
       note="The shift report learns from it that the archiver has restarted.",
       guidance="If it is disconnected the IOC is down. The DSP keeps the loop as it was, with "
       "its trips but without the permit. Restart the IOC: it takes up what it finds."),
    Pv("UPTIME", STRING, "Time since the IOC started", lambda s: s.health.uptime),
    Pv("STARTTOD", STRING, "When the IOC started", lambda s: _clock(s.health.started),
       archive_s=60),
    Pv("TOD", STRING, "The IOC's time of day", lambda s: _clock(time.time())),
    Pv("HOSTNAME", STRING, "The IOC's host", lambda s: socket.gethostname()),
    Pv("ENGINEER", STRING, "From the variable ENGINEER", lambda s: os.getenv("ENGINEER", "")),
    Pv("LOCATION", STRING, "From the variable LOCATION", lambda s: os.getenv("LOCATION", "")),
    Pv("IOC_CPU_LOAD", DOUBLE, "Processor use, of one core", lambda s: s.health.cpu_percent,
       units="%", precision=1, archive_s=10, deadband=10),
    Pv("MEM_USED", DOUBLE, "Resident memory", lambda s: s.health.memory_bytes,
       units="byte", archive_s=10, deadband=2e7),
    Pv("CA_CLNT_CNT", LONG, "Channel Access clients", lambda s: s.health.count_clients()[0],
       archive_s=10),
    Pv("CA_CONN_CNT", LONG, "Channel Access connections", lambda s: s.health.count_clients()[1]),
    Pv("RECORD_CNT", LONG, "PVs served", lambda s: s.health.records),
    Pv("PROCESS_ID", LONG, "The IOC's process id", lambda s: os.getpid()),
])
# fmt: on

GROUPS = (GENERAL, LOG, SHIFT, HEALTH)
