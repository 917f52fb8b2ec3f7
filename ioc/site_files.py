"""The files that a control system wants, made from the PV table."""

import json
from xml.etree.ElementTree import Element, SubElement

from fofb_service.config import Config
from fofb_service.machine import load_machines
from fofb_service.supervisor import Monitoring

from .fields import LIMITS, record_fields
from .health import Health
from .panel.phoebus import display, xml_text
from .save_restore import phoebus_configuration, request_file
from .table import Scope, Spec, specs

NOTICE = "Written by `fofb-ioc generate` from the PV table; do not edit."
ALARM_DELAY_S = 5  # so that a restart of the average, or of a connection, calls nobody


def served(config: Config) -> list[Spec]:
    """Return the PVs that `fofb-ioc run` would serve. Nothing is started."""
    return list(specs(Scope(Monitoring(config, load_machines(config)), Health()), control=True))


def site_files(config: Config) -> dict[str, str]:
    every, prefix = served(config), config.prefix
    instances: dict[tuple[str, str], list[Spec]] = {}
    for spec in every:
        beamline = spec.scope.beamline.name if spec.scope.beamline else ""
        instances.setdefault(((spec.scope.name or "").upper(), beamline), []).append(spec)
    templates, substitutions = {}, [f"# {NOTICE}\n"]
    for (plane, beamline), members in instances.items():
        places = {"PLANE": plane, "BEAMLINE": beamline}
        macros = {"P": prefix} | {macro: value for macro, value in places.items() if value}
        for spec in members:
            macros |= {macro: str(record_fields(spec)[f]) for f, macro in _macros(spec).items()}
        values = "".join(f'        {name}="{value}"\n' for name, value in macros.items())
        template = f"fofb{'_beamline' if beamline else '_plane' if plane else ''}.template"
        templates[template] = _template(members)
        substitutions.append(f'file "{template}" {{\n    {{\n{values}    }}\n}}\n')
    return templates | {
        "fofb.substitutions": "\n".join(substitutions),
        "archive.json": _archive_request(prefix, every),
        "alarms.xml": _alarm_tree(prefix, every),
        "settings.req": request_file(prefix, every, NOTICE),
        "settings.csv": phoebus_configuration(prefix, every, NOTICE),
        "fofb.bob": xml_text(display(config), NOTICE),
    }


def _macros(spec: Spec) -> dict[str, str]:
    """Return the fields that depend on the configuration, and the macro for each."""
    macros = {"NELM": f"N_{spec.pv.length.upper()}"} if spec.pv.length else {}
    if spec.pv.alarm_limits:
        for limit, severity, _ in LIMITS[:2] if spec.pv.alarms_below else LIMITS[2:]:
            macros |= {f: f"{spec.pv.name.replace(':', '_')}_{f}" for f in (limit, severity)}
    return macros


def _template(members: list[Spec]) -> str:
    lines = [f"# {NOTICE}", "# It describes what the IOC serves. The IOC does not load it."]
    for spec in members:
        name = spec.pv.name_in(
            spec.scope.name and "$(PLANE)", "$(BEAMLINE)" * spec.group.per_beamline
        )
        fields = record_fields(spec) | {f: f"$({macro})" for f, macro in _macros(spec).items()}
        lines.append(f'\nrecord({spec.record_type}, "$(P){name}") {{')
        lines += [
            f'    field({field}, "{value}")'
            for field, value in fields.items()
            if value not in (0, "", "NO_ALARM", "Passive")  # the defaults
        ]
        lines.append("}")
    return "\n".join(lines) + "\n"


def _archive_request(prefix: str, every: list[Spec]) -> str:
    """Return the body of a POST to the Archiver Appliance's /mgmt/bpl/archivePV."""
    entries = [
        {
            "pv": prefix + s.name,
            "samplingperiod": f"{s.archive_s:g}",
            "samplingmethod": "MONITOR",
        }
        for s in every
        if s.archive_s
    ]
    return "[\n" + ",\n".join(f"  {json.dumps(entry)}" for entry in entries) + "\n]\n"


def _alarm_tree(prefix: str, every: list[Spec]) -> str:
    root, components = Element("config", name="FOFB"), dict[str, Element]()
    for spec in every:
        if not (spec.pv.guidance and spec.pv.applies(spec.scope)):
            continue
        where = f"Plane {spec.scope.name.upper()}" if spec.scope.name else "Service"
        if where not in components:
            components[where] = SubElement(root, "component", name=where)
        pv = SubElement(components[where], "pv", name=prefix + spec.name)
        subject = (
            f"{where.lower()}, {line.name}" if (line := spec.scope.beamline) else where.lower()
        )
        urgent = spec.pv.name == "ALARM:TRIP"
        for tag, text in {
            "description": f"Orbit feedback, {subject}: {spec.pv.description}",
            "enabled": "true",
            "latching": "true",
            "annunciating": str(urgent).lower(),
            "delay": "0" if urgent else str(ALARM_DELAY_S),
        }.items():
            SubElement(pv, tag).text = text
        advice = {cause.title: cause.advice() for cause in spec.pv.stops}
        for title, details in ({"What to do": spec.pv.guidance} | advice).items():
            guidance = SubElement(pv, "guidance")
            SubElement(guidance, "title").text = title
            SubElement(guidance, "details").text = details
    return xml_text(root, NOTICE)
