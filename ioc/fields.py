"""The record fields that describe a PV. They are served, and written to db/, from here."""

from .table import Kind, Spec

STATE_FIELDS = ("ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV")


def record_fields(spec: Spec) -> dict[str, str | int | float]:
    """Only fields that EPICS Base's record of this type has."""
    pv = spec.pv
    fields: dict[str, str | int | float] = {"DESC": pv.description}
    fields["SCAN"] = "Passive" if pv.write else "I/O Intr"
    fields |= {f"{state}ST": label for state, label in zip(STATE_FIELDS, pv.choices, strict=False)}
    if spec.length:
        fields |= {"FTVL": pv.kind.value, "NELM": spec.length}
    if pv.kind not in (Kind.DOUBLE, Kind.FLOAT, Kind.LONG):
        return fields

    number = int if pv.kind is Kind.LONG else float
    low, high = map(number, pv.limits or (0, 0))
    fields |= {"EGU": pv.units, "LOPR": low, "HOPR": high}
    if pv.kind is not Kind.LONG:
        fields["PREC"] = pv.precision
    if spec.length:
        return fields
    fields |= {"MDEL": number(0), "ADEL": number(pv.deadband)}
    if pv.write:
        fields |= {"DRVL": low, "DRVH": high}
    minor, major = spec.alarm_limits
    fields |= {"LOLO": number(0), "LOW": number(0)}
    fields |= {"HIGH": number(minor or 0), "HSV": "MINOR" if minor else "NO_ALARM"}
    fields |= {"HIHI": number(major or 0), "HHSV": "MAJOR" if major else "NO_ALARM"}
    return fields
