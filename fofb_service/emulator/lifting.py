"""A recursive filter as one matrix, so that a block of samples costs a single product."""

import numpy as np

from ..arrays import Floats
from ..machine import Filter


def order_of(filter_: Filter) -> int:
    return max(len(filter_.a), len(filter_.b)) - 1


def lifted(filter_: Filter, samples: int, order: int) -> Floats:
    """The matrix that takes [state; the next inputs] to [the next state; the outputs].

    The state is that of the transposed direct form II, padded to `order` values.
    """
    b, a = (np.pad(c, (0, order + 1 - len(c))) for c in (filter_.b, filter_.a))
    state, inputs = np.vsplit(np.eye(order + samples), [order])
    state = np.vstack([state, np.zeros(order + samples)])
    outputs = []
    for value in inputs:
        outputs.append(b[0] * value + state[0])
        state[:-1] = state[1:] + np.outer(b[1:], value) - np.outer(a[1:], outputs[-1])
    return np.vstack([state[:-1], *outputs])
