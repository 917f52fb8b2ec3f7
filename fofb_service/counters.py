"""Arithmetic on the 32-bit counters of the DSP and the stream, which wrap round to zero."""

COUNTER_PERIOD = 2**32
"""The period of a 32-bit counter. A sample counter wraps after five days at 10 kHz, and after
twelve hours at 100 kHz."""


def wrapped(count: int, signed: bool = False) -> int:
    """Return `count` as a 32-bit word holds it: from 0 or, if `signed`, from -2**31.

    `wrapped(later - earlier)` is how far a counter has advanced, even across its wrap. The signed
    form is for two readings whose order is not known, and is negative if `later` came first.
    """
    lowest = -COUNTER_PERIOD // 2 if signed else 0
    return (count - lowest) % COUNTER_PERIOD + lowest
