"""The record fields that describe a PV. They are served, and written to db/, from here."""

from .table import Kind, Spec

STATE_FIELDS = ("ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV")
LIMITS = (  # in the order of AlarmLimits
    ("LOLO", "LLSV", "MAJOR"),
    ("LOW", "LSV", "MINOR"),
    ("HIGH", "HSV", "MINOR"),
    ("HIHI", "HHSV", "MAJOR"),
)


def record_fields(spec: Spec) -> dict[str, str | int | float]:
    """Return the fields that describe a PV, of those that EPICS Base's record of its type has."""
    pv = spec.pv
    fields: dict[str, str | int | float] = {"DESC": pv.description}
    fields["SCAN"] = "Passive" if pv.write else "I/O Intr"
    fields |= {f"{state}ST": label for state, label in zip(STATE_FIELDS, pv.choices, strict=False)}
    if spec.length:
        fields |= {"FTVL": pv.kind.value, "NELM": spec.length}
    if not pv.kind.is_number:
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
    for (name, severity_field, severity), limit in zip(LIMITS, spec.alarm_limits, strict=True):
        fields[name] = number(limit or 0)
        fields[severity_field] = "NO_ALARM" if limit is None else severity
    return fields
