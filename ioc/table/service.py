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
GENERAL = Group("Messages and alarms", [
    Pv("MESSAGE", TEXT, "The latest outcome or event, in words", lambda s: s.annunciator.message,
       severity=lambda s: Severity(s.annunciator.refused), archive_s=1,
       note="It gives the reason for any refusal, and is MINOR for a refusal or other bad news."),
    Pv("ALARMS", TEXT, "The causes of all present alarms",
       lambda s: "; ".join(s.annunciator.alarms.values()),
       severity=lambda s: Severity.MAJOR if s.annunciator.alarms else Severity.NO_ALARM,
       note="It joins the texts of the `ALARM:` PVs, and is MAJOR unless it is empty."),
    alarm("ALARM:STREAM", "stream", "What is wrong with the stream",
          "The IOC is not getting good data from the FA archiver, so the spectra are missing or "
          "incomplete. The feedback itself is not affected. Check the FA archiver and the network "
          "to it. The IOC reconnects by itself. If the alarm names devices that give only zeros, "
          "check that the archiver is fed their ids, or switch those devices off."),
    alarm("ALARM:INTERNAL", "internal", "Which part of the IOC has failed",
          "The IOC has met a fault in its own code, and has restarted the part that the alarm "
          "names. The loop and the DSP's trips are not affected. The alarm clears after 10 s "
          "without another failure. If the alarm stays, that part is not working: restart the IOC, "
          "and report what it logged."),
])

LOG = Group("The log of messages", version=lambda s: s.annunciator.recent, pvs=[
    Pv("LOG", TEXT, "The last ten messages, latest first", _log, text_bytes=LOG_BYTES,
       note="Each line has one value of `MESSAGE`, with its time."),
])

SHIFT = Group("The reload and the permit", control=True, pvs=[
    command("RELOAD", "Do the shift-start reload now",
            lambda s, op: s.supervisor.shift_reload.reload(op),
            note="Each plane [reads its matrix file again](../how-to/reload-the-gains.md), and "
                 "computes and loads new gains."),
    Pv("RELOAD:NEXT", STRING, "Time of the next shift-start reload", _next_reload,
       note="It reads `not scheduled` if `reload.times` is empty."),
    Pv("RELOAD:LAST", TEXT, "Time and outcome of the last reload",
       lambda s: s.supervisor.shift_reload.last_outcome, archive_s=1),
    Pv("PERMIT", ENUM, "Whether the loop may be closed",
       lambda s: "No" if s.supervisor.permit.refusal else "Yes", choices=("No", "Yes"),
       archive_s=1,
       note="It is `Yes` while the PV in the `[permit]` table is above its threshold. Without that "
            "table it is always `Yes`."),
    alarm("ALARM:RELOAD", "reload", "Why the last reload was not done",
          "The last shift-start reload was refused, or its outcome is not yet known. If the alarm "
          "says that the reload is undecided, wait for the link to the DSP to come back. If the "
          "reload was refused, the earlier gains still run. Mend the matrix file, and press "
          "RELOAD. If the new matrix is right as it is, press COMPUTE, check the candidate's "
          "figures, and press LOAD."),
    alarm("ALARM:PERMIT", "permit", "Why there is no permit",
          "The permit's PV, which is usually the beam current, is too low or cannot be read. The "
          "IOC opens the loop, and keeps it open. When the beam is back and PERMIT reads Yes, "
          "close the loop again."),
    alarm("ALARM:COMPUTE", "compute", "Why a computation was stopped",
          "The IOC has stopped a computation that stalled or took too long. The loop is not "
          "affected. Check that the disk with the matrix file answers, and that the host has a "
          "processor to spare. The next computation that finishes clears this alarm."),
    alarm("ALARM:STORE", "store", "What is wrong with the store",
          "The IOC has a problem with its store, which is the file that keeps the settings, the "
          "gain sets and the audit trail. A running loop is not affected, and you can still open "
          "and close it. If the disk is full, free some space under state_dir. Until then, the IOC "
          "may refuse settings and loads. If the store was corrupt, move the file that the alarm "
          "names to another folder, and keep it."),
])

HEALTH = Group("The IOC's health", version=lambda s: s.health.heartbeat, pvs=[
    Pv("HEARTBEAT", LONG, "A count that rises once a second",
       lambda s: s.health.heartbeat, archive_s=600,
       note="The shift report uses it to tell when the Archiver Appliance has restarted.",
       guidance="If this PV is disconnected, the IOC is down. The DSP keeps the loop as it was, "
                "and its own trips still protect the beam, but nothing watches the permit. Restart "
                "the IOC, which takes over the loop as it finds it."),
    Pv("UPTIME", STRING, "Time since the IOC started", lambda s: s.health.uptime),
    Pv("STARTTOD", STRING, "When the IOC started", lambda s: _clock(s.health.started),
       archive_s=60),
    Pv("TOD", STRING, "The IOC's time of day", lambda s: _clock(time.time())),
    Pv("HOSTNAME", STRING, "The IOC's host", lambda s: socket.gethostname()),
    Pv("ENGINEER", STRING, "The environment variable ENGINEER",
       lambda s: os.getenv("ENGINEER", "")),
    Pv("LOCATION", STRING, "The environment variable LOCATION",
       lambda s: os.getenv("LOCATION", "")),
    Pv("IOC_CPU_LOAD", DOUBLE, "The IOC's use of one processor core",
       lambda s: s.health.cpu_percent,
       units="%", precision=1, archive_s=10, deadband=10),
    Pv("MEM_USED", DOUBLE, "The IOC's resident memory", lambda s: s.health.memory_bytes,
       units="byte", archive_s=10, deadband=2e7),
    Pv("CA_CLNT_CNT", LONG, "Number of Channel Access clients",
       lambda s: s.health.count_clients()[0],
       archive_s=10),
    Pv("CA_CONN_CNT", LONG, "Number of Channel Access channels",
       lambda s: s.health.count_clients()[1]),
    Pv("RECORD_CNT", LONG, "Number of PVs that the IOC serves", lambda s: s.health.records),
    Pv("PROCESS_ID", LONG, "The IOC's process id", lambda s: os.getpid()),
], introduction=(
    "These PVs have the same names as those of the EPICS module iocStats."
))
# fmt: on

GROUPS = (GENERAL, LOG, SHIFT, HEALTH)
