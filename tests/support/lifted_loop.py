"""The linear loop with one rate or two, sample by sample, from the manual's equations.

It shares nothing with the gate but the gain set. Every signal has a column for each of many runs,
so that running one block from the identity gives the lifted system, whose step is a whole block.
"""

import numpy as np
from scipy.signal import lfilter


class LiftedLoop:
    def __init__(self, gains, R, plants):
        """`plants` has each array's filter from an output to the BPMs."""
        self.gains, self.N, self.bpms = gains, gains.decimation, len(R)
        split = gains.selection.split
        self.K, self.P = split(gains.K.astype(float), axis=0), split(gains.P.astype(float), axis=1)
        self.R, self.plants = split(R, axis=1), plants
        self.used = range(2 if len(self.K[1]) else 1)
        self.memory = {}
        self.block(np.zeros((self.N, self.bpms, 1)))  # which finds the memory's shapes
        self.shapes = {name: value.shape[:-1] for name, value in self.memory.items()}

    def run(self, disturbance):
        """The readings from rest, for a disturbance of samples x BPMs x runs."""
        self.memory = {}
        blocks = np.split(disturbance, len(disturbance) // self.N)
        return np.concatenate([self.block(each) for each in blocks])

    def poles(self):
        """The eigenvalues of one block."""
        return np.linalg.eigvals(self._transition())

    def block(self, d):
        self.runs, two_rates, lanes = d.shape[2], self.N > 1, self.used[-1]
        K, P, gains = self.K, self.P, self.gains
        m, s = np.zeros(d.shape[1:]), 0
        if two_rates:
            held = self._recall("now", len(K[0]))
            if lanes:  # the held outputs are known for the whole block, and so is their model
                model = [self._late("gs", gains.slow.g, held) for _ in range(self.N)]
                m = P[0] @ np.mean(model, axis=0)
            else:
                m, s = P[0] @ held, held
        ys, xs = [], []
        for sample in d:
            y = sample - sum(self.R[i] @ self._recall(f"p{i}", len(K[i])) for i in self.used)
            if two_rates:
                x = self._recall(f"x{lanes}", len(K[lanes]))
                u = {0: held, lanes: self._q(lanes, K[lanes] @ (y + m) + x - s)}
                xs.append(x)
            else:
                e = y + sum(P[i] @ self._recall(f"x{i}", len(K[i])) for i in self.used)
                u = {i: self._q(i, K[i] @ e) for i in self.used}
            for i in [lanes] if two_rates else self.used:
                self._late(f"x{i}", gains.arrays[i].g, u[i])
            for i in self.used:
                b, a = self.plants[i].b, self.plants[i].a
                self.memory[f"p{i}"] = self._filter(f"plant{i}", b[1:], a, u[i])
            ys.append(y)
        if two_rates:
            following, x = self._recall("next", len(K[0])), np.mean(xs, axis=0)
            if lanes:
                after = self._q(0, K[0] @ (np.mean(ys, axis=0) + m + P[1] @ x))
            else:
                after = following + gains.leak_smoothing * (gains.leak_share * x - following)
            self.memory |= {"now": following, "next": after}
        return np.array(ys)

    def _q(self, i, v):
        array = self.gains.arrays[i]
        parts = enumerate([array.q, *array.sections])
        return sum(self._filter(f"q{i}.{n}", f.b, f.a, v) for n, f in parts)

    def _late(self, name, g, u):
        """The output of g / z."""
        before = self._recall(name, len(u))
        self.memory[name] = self._filter(f"{name}.g", g.b, g.a, u)
        return before

    def _filter(self, name, b, a, x):
        state = self._recall(name, max(len(a), len(b)) - 1, len(x))
        y, self.memory[name] = lfilter(b, a, x[None], axis=0, zi=state)
        return y[0]

    def _recall(self, name, *shape):
        return self.memory.get(name, np.zeros((*shape, self.runs)))

    def _state(self):
        return np.vstack([self.memory[name].reshape(-1, self.runs) for name in self.shapes])

    def _transition(self):
        """The state after a block, from each unit state."""
        sizes = [np.prod(shape) for shape in self.shapes.values()]
        parts = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        named = zip(self.shapes.items(), parts, strict=True)
        self.memory = {name: part.reshape(*shape, -1) for (name, shape), part in named}
        self.block(np.zeros((self.N, self.bpms, sum(sizes))))
        return self._state()
