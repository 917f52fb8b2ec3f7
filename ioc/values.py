"""Checks what a client writes, and shapes what the IOC publishes."""

import numpy as np

from fofb_service.errors import FofbError

from .table import Kind, Spec, Value

DTYPES = {Kind.DOUBLE: np.float64, Kind.FLOAT: np.float32, Kind.LONG: np.int32}
STRING_BYTES = 39
MOST_LISTED = 8  # elements of an array, in one line of the log


def blank(spec: Spec) -> Value:
    if spec.pv.kind in DTYPES:
        return published(spec, np.zeros(spec.length) if spec.length else 0)
    return spec.pv.choices[0] if spec.pv.choices else ""


def published(spec: Spec, value: Value) -> Value:
    """Convert a value to the PV's type.

    A waveform must have its full length, as the archiver asks.
    """
    kind = spec.pv.kind
    if kind not in DTYPES:
        most = spec.length - 1 if kind is Kind.TEXT else STRING_BYTES
        return value.encode(errors="replace")[:most].decode(errors="ignore")
    array = np.array(value, DTYPES[kind])
    if array.shape != ((spec.length,) if spec.length else ()):
        raise ValueError(f"{spec.name} needs {spec.length} elements, not {array.shape}")
    return array if spec.length else array.item()


def checked(spec: Spec, written: Value) -> Value:
    """Convert written text or numbers to the PV's type, or raise. Nothing is rounded or clamped."""
    pv = spec.pv
    if pv.kind in (Kind.STRING, Kind.TEXT):
        most = spec.length - 1 if spec.length else STRING_BYTES
        if not isinstance(written, str) or len(written.encode()) > most:
            raise FofbError(f"it takes text of at most {most} bytes")
        return written
    if isinstance(written, str) and written in pv.choices:
        return written
    expected = f"one of {', '.join(pv.choices)}" if pv.choices else "a number"
    try:
        numbers = np.array(written, float).ravel()
    except (TypeError, ValueError):
        raise FofbError(f"{str(written)[:40]!r} is not {expected}") from None
    if len(numbers) != max(spec.length, 1):
        raise FofbError(f"it takes {max(spec.length, 1)} values, not {len(numbers)}")

    def refuse(wrong: np.typing.NDArray[np.bool_], why: str) -> None:
        if wrong.any():
            where = f" (element {wrong.argmax() + 1})" if spec.length else ""
            raise FofbError(f"{numbers[wrong][0]:g}{where} is {why}")

    refuse(~np.isfinite(numbers), "not a finite number")
    if pv.choices:
        refuse(~np.isin(numbers, range(len(pv.choices))), f"not {expected}")
        return pv.choices[int(numbers[0])]
    low, high = pv.limits or (-(2**31), 2**31 - 1)
    refuse((numbers < low) | (numbers > high), f"outside the range {low:g} to {high:g}")
    if pv.kind is Kind.LONG:
        refuse(numbers != np.rint(numbers), "not a whole number")
    return published(spec, numbers if spec.length else numbers[0])


def summary(value: Value) -> str:
    """Return a short form of a value for a message. The audit trail has the whole of an array."""
    if isinstance(value, np.ndarray):
        return f"{len(value)} values"
    return f"{value:g}" if isinstance(value, float) else repr(value)


def former(old: Value, new: Value) -> str:
    """Describe the value that a write replaced. For an array, list the elements that changed."""
    if not isinstance(old, np.ndarray):
        return f"{old:.10g}" if isinstance(old, float) else repr(old)
    changed = np.flatnonzero(old != new)
    listed = [f"{old[index]:.10g} at {index + 1}" for index in changed[:MOST_LISTED]]
    if len(changed) > MOST_LISTED:
        listed.append(f"and {len(changed) - MOST_LISTED} more")
    return ", ".join(listed) or "the same"


def printable(name: str) -> str:
    """Return a client's name for itself, fit for one line of the log and of the audit trail."""
    return "".join(letter if letter.isprintable() else "?" for letter in name[:255])
