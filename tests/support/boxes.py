"""Small convex problems with curved constraints, and a loop that plays a learner on them."""

from dataclasses import dataclass, replace

import numpy as np

from mecbo import Learner


@dataclass
class Quadratic:
    """Σ weight·(x − centre)² + slope·x + offset."""

    weight: object = 0.0
    centre: object = 0.0
    slope: object = 0.0
    offset: float = 0.0

    def at(self, x):
        away = x - np.array(self.centre)
        bend = 2 * np.array(self.weight) + 0 * x
        return (bend / 2 * away**2 + self.slope * x).sum() + self.offset, bend * away + self.slope, bend

    def expression(self, x):
        import cvxpy as cp

        ones = np.ones(x.shape)
        return (ones * self.weight) @ cp.square(x - ones * self.centre) + (ones * self.slope) @ x + self.offset


def ball(radius, centre=0.0):
    return Quadratic(1.0, centre, offset=-(radius**2))


@dataclass
class Box:
    """A cost and a list of constraints per agent. With no `edges` it is a convex problem."""

    lower: list
    upper: list
    costs: list
    constraints: list
    edges: list | None = None
    proximity: float = 0.0
    length: float = 1.0  # units, as the learner is told them
    money: float = 1.0
    load: float = 1.0

    def in_units(self, length, money, load):
        return replace(self, length=length, money=money, load=load)

    def problem(self):
        bounds = {end: [value * self.length for value in getattr(self, end)] for end in ("lower", "upper")}
        shared = bounds | {"constraints": len(self.constraints[0])}
        if self.edges is None:
            return {"kind": "convex"} | shared
        graph = {
            "agents": [f"a{i}" for i in range(len(self.costs))],
            "edges": [[f"a{i}", f"a{j}"] for i, j in self.edges],
        }
        return {"kind": "consensus", "proximity": self.proximity * self.length**2} | graph | shared

    def points(self, decision):
        rows = [decision] if self.edges is None else [decision[f"a{i}"] for i in range(len(self.costs))]
        return np.array([row["x"] for row in rows]) / self.length

    def feedback(self, decision, factor=1.0, noise=0.0, curvature=True):
        """`factor` multiplies the cost, and `noise` is added to its gradient."""
        agents, points = {}, self.points(decision)
        for i, (x, error) in enumerate(zip(points, noise + 0 * points, strict=True)):
            cost, gradient, _ = self.costs[i].at(x)
            parts = [constraint.at(x) for constraint in self.constraints[i]]
            agents[f"a{i}"] = {
                "cost": float(cost * self.money * factor),
                "gradient": ((gradient + error) * self.money * factor / self.length).tolist(),
                "constraints": [float(part[0] * self.load) for part in parts],
                "jacobian": [(part[1] * self.load / self.length).tolist() for part in parts],
            } | (
                {"curvature": [(part[2] * self.load / self.length**2).tolist() for part in parts]} if curvature else {}
            )
        return agents["a0"] if self.edges is None else {"agents": agents}

    def optimum(self):
        import cvxpy as cp

        xs = [cp.Variable(len(self.lower)) for _ in self.costs]
        rules = [rule for x in xs for rule in (x >= np.array(self.lower), x <= np.array(self.upper))]
        rules += [each.expression(x) <= 0 for x, own in zip(xs, self.constraints, strict=True) for each in own]
        rules += [cp.norm(xs[i] - xs[j]) <= self.proximity**0.5 for i, j in self.edges or ()]
        total = sum(cost.expression(x) for cost, x in zip(self.costs, xs, strict=True))
        cp.Problem(cp.Minimize(total), rules).solve(solver=cp.CLARABEL)
        return np.array([x.value for x in xs])

    def play(self, controller, slots, *, delay=0, loss=0.0, noise=0.0, curvature=True):
        """Each slot's points, and the learner."""
        learner, rng, due, path = Learner(self.problem(), controller), np.random.default_rng(5), {}, []
        for slot in range(slots):
            answer = learner.suggest()
            path.append(self.points(answer.decision))
            error = noise * rng.standard_normal(path[-1].shape)
            feedback = self.feedback(answer.decision, noise=error, curvature=curvature)
            if rng.random() >= loss:
                due.setdefault(slot + int(rng.integers(2 * delay + 1)), []).append((answer, feedback))
            for earlier, late in due.pop(slot, ()):
                learner.observe(earlier, **late)
        return np.array(path), learner


def _convex(reach, cost, *constraints, dimensions=2):
    return Box([-reach] * dimensions, [reach] * dimensions, [cost], [list(constraints)])


CONVEX = {
    "disc": _convex(5, Quadratic(1.0, [3, 2]), ball(1)),
    "linear cost": _convex(2, Quadratic(slope=[1, 2]), ball(1)),
    "wide box": _convex(50, Quadratic(1.0, [3, 2]), ball(1)),
    "lens": _convex(4, Quadratic(1.0, [0.5, 3]), ball(1.5), ball(1.5, [1.5, 0])),
    "starts at the cost's minimum": _convex(5, Quadratic(1.0), ball(1, [3, 2])),
    "slack": _convex(5, Quadratic(1.0, [1, -1]), ball(3)),
    "uneven": _convex(
        3,
        Quadratic([10, 1, 0.3, 1], [1, 2, 3, -2]),
        Quadratic([1, 4, 1, 0.2], offset=-2),
        Quadratic(slope=1.0, offset=-0.2),
        dimensions=4,
    ),
    "corner": Box([0, 0], [5, 5], [Quadratic(1.0, [4, -1])], [[ball(2)]]),
}
_TARGETS = [Quadratic(1.0, centre) for centre in ([3, 0], [0, 3], [-1, 2], [4, 4])]
_PATH = [(0, 1), (1, 2), (2, 3)]
CONSENSUS = {
    "pair": Box([-5], [5], [Quadratic(1.0, 3), Quadratic(1.0, -1)], [[ball(1.2)], [ball(4)]], [(0, 1)], 0.25),
    "path": Box([-5, -5], [5, 5], _TARGETS, [[ball(1.5)], [ball(4)], [ball(4)], [ball(2)]], _PATH, 0.5),
    "tight ring": Box([-5, -5], [5, 5], _TARGETS, [[ball(2)]] * 4, [*_PATH, (3, 0)], 0.01),
    "relay with no cost": Box(
        [-5, -5], [5, 5], [_TARGETS[0], Quadratic(), _TARGETS[1]], [[ball(2.5)]] * 3, _PATH[:2], 0.25
    ),
    "one informed": Box([-5, -5], [5, 5], [Quadratic(1.0)] * 4, [[ball(1, [3, 2])]] + [[ball(9)]] * 3, _PATH, 0.1),
}
