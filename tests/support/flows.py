"""Small flow networks with known costs and arrivals, and a loop that plays a routing learner on them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mecbo import Learner

SEES_FIRST = ("la-sdg", "sdg", "heavy-ball")


class Outcome(NamedTuple):
    flows: np.ndarray
    costs: np.ndarray
    queues: np.ndarray
    backlog: float  # the mean queue, in slots' worth of arrivals
    learner: Learner


@dataclass
class Flows:
    """Arrays have a row per slot. `ends` holds each link's node numbers, with None for a link that serves."""

    ends: list
    limit: np.ndarray
    quadratic: np.ndarray
    linear: np.ndarray
    arrivals: np.ndarray

    def __post_init__(self):
        self.nodes = [f"n{n}" for n in range(self.arrivals.shape[1])]
        self.links = [f"e{e}" for e in range(len(self.ends))]
        self.incidence = np.zeros((len(self.nodes), len(self.links)))
        for e, (tail, head) in enumerate(self.ends):
            self.incidence[tail, e] -= 1
            if head is not None:
                self.incidence[head, e] += 1

    def problem(self):
        links = [
            {"id": name, "from": f"n{tail}", "to": None if head is None else f"n{head}", "max": float(limit)}
            for name, (tail, head), limit in zip(self.links, self.ends, self.limit, strict=True)
        ]
        return {"kind": "routing", "nodes": self.nodes, "links": links}

    def told(self, slot):
        terms = zip(self.links, self.quadratic[slot].tolist(), self.linear[slot].tolist(), strict=True)
        return {
            "costs": {name: {"quadratic": a, "linear": b} for name, a, b in terms},
            "arrivals": dict(zip(self.nodes, self.arrivals[slot].tolist(), strict=True)),
        }

    def in_units(self, work, money):
        return replace(
            self,
            limit=self.limit * work,
            quadratic=self.quadratic * money / work**2,
            linear=self.linear * money / work,
            arrivals=self.arrivals * work,
        )

    def optimum(self):
        """Each slot's least cost when its arrivals are served at once, from one CVXPY programme."""
        import cvxpy as cp

        x = cp.Variable(self.linear.shape, nonneg=True)
        cost = cp.sum(cp.multiply(self.quadratic, cp.square(x)) + cp.multiply(self.linear, x))
        rules = [x @ self.incidence.T + self.arrivals <= 0, x <= self.limit[None]]
        cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        return (self.quadratic * x.value**2 + self.linear * x.value).sum(axis=1)

    def play(self, controller, *, delay=0, loss=0.0, gradients=False, clock=None):
        """Feedback comes up to twice `delay` slots late, and a share `loss` of it never. `clock` names the slots."""
        learner, rng = Learner(self.problem(), controller), np.random.default_rng(5)
        sees_first = (controller if isinstance(controller, str) else controller["kind"]) in SEES_FIRST
        flows, queues, queue, due = [], [], np.zeros(len(self.nodes)), {}
        for slot, arrivals in enumerate(self.arrivals):
            told = self.told(slot)
            answer = learner.suggest(told if sees_first else None, slot=None if clock is None else int(clock[slot]))
            flow = np.array([answer.decision[name] for name in self.links])
            assert ((flow >= 0) & (flow <= self.limit)).all()
            queue = np.maximum(queue + self.incidence @ flow + arrivals, 0)
            flows.append(flow)
            queues.append(queue)
            feedback = {} if sees_first else told
            if gradients:
                slopes = dict(zip(self.links, 2 * self.quadratic[slot] * flow + self.linear[slot], strict=True))
                cost = (self.quadratic[slot] * flow + self.linear[slot]) @ flow
                feedback = {"cost": cost, "gradient": slopes, "arrivals": told["arrivals"]}
            if rng.random() >= loss:
                due.setdefault(slot + int(rng.integers(2 * delay + 1)), []).append((answer, feedback))
            for earlier, late in due.pop(slot, ()):
                learner.observe(earlier, **late)
        flows, queues = np.array(flows), np.array(queues)
        costs = (self.quadratic * flows**2 + self.linear * flows).sum(axis=1)
        return Outcome(flows, costs, queues, queues.sum() / self.arrivals.sum(), learner)


def _wave(slots, period, phase=0.0):
    return np.sin(2 * np.pi * np.arange(slots)[:, None] / period + phase) if period else np.zeros((slots, 1))


def sites(slots=300, period=None, seed=0):
    """Three front ends feed two sites, whose prices and demand may follow a cycle."""
    rng = np.random.default_rng(seed)
    ends = [(i, j) for i in range(3) for j in (3, 4)] + [(3, None), (4, None)]
    quadratic = np.tile(np.r_[rng.uniform(0.05, 0.2, 6), 0.1, 0.15], (slots, 1))
    linear, arrivals = np.zeros((slots, 8)), np.zeros((slots, 5))
    linear[:, 6:] = 12 + 8 * _wave(slots, period, np.array([0, 2])) + rng.normal(0, 1, (slots, 2))
    arrivals[:, :3] = 20 + 10 * _wave(slots, period, np.array([0, 0.5, 1])) + rng.uniform(-4, 4, (slots, 3))
    return Flows(ends, np.r_[np.full(6, 50.0), 120, 120], quadratic, linear, arrivals)


def chain(slots=300, hops=6, seed=0):
    """Work enters at one end. Serving gets cheaper with each hop."""
    rng = np.random.default_rng(seed)
    ends = [(n, n + 1) for n in range(hops - 1)] + [(n, None) for n in range(hops)]
    quadratic = np.r_[np.full(hops - 1, 0.01), np.geomspace(2, 0.02, hops)] * rng.uniform(0.8, 1.2, (slots, len(ends)))
    arrivals = np.zeros((slots, hops))
    arrivals[:, 0] = rng.uniform(25, 35, slots)
    return Flows(ends, np.full(len(ends), 80.0), quadratic, np.full_like(quadratic, 0.5), arrivals)


def ring(slots=300, size=6, seed=0):
    """A two-way ring with purely linear costs, where the cheap servers are too small for all the work."""
    rng = np.random.default_rng(seed)
    ends = [(n, (n + way) % size) for way in (1, -1) for n in range(size)] + [(n, None) for n in range(size)]
    linear = np.r_[np.full(2 * size, 0.5), np.resize([2.0, 9, 6], size)] * rng.uniform(0.9, 1.1, (slots, 3 * size))
    limit = np.r_[np.full(2 * size, 15.0), np.full(size, 20.0)]
    return Flows(ends, limit, np.zeros_like(linear), linear, rng.uniform(8, 12, (slots, size)))


def bursts(slots=300, seed=0):
    """The sites, with work that comes in one slot out of five."""
    flows = sites(slots, seed=seed)
    comes = np.random.default_rng(seed + 1).random(flows.arrivals.shape) < 0.2
    return replace(flows, arrivals=flows.arrivals * comes * 2)
