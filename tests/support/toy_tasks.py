"""A few servers in simulated time, with laws short enough to know the right answer."""

import heapq
import random
from collections import Counter

from mecbo import Learner

DELAYS = {"local": 3.0, "a": 1.0, "b": 1.5}


def problem(targets=tuple(DELAYS), **more):
    return {"kind": "tasks", "targets": list(targets), **more}


def took(delay_s, **metrics):
    return {"metrics": {"delay_s": delay_s, **metrics}}


class Site:
    """`law(site, target, knobs)` gives a task's feedback, a delay, or None for silence. It comes when the task ends."""

    def __init__(self, definition=None, controller=None, *, seed=0, gap_s=10.0):
        self.learner = Learner(definition or problem(), controller, seed=seed)
        self.random, self.gap_s, self.now = random.Random(seed), gap_s, 0.0
        self.context, self.answers, self.feedback = {}, [], []
        self._running, self._free = [], Counter()

    def usual(self, target, knobs=None):
        return DELAYS[target] * self.noise()

    def noise(self, spread=0.1):
        return self.random.lognormvariate(0, spread)

    def queued(self, target, work_s):
        """The delay on a server with one worker."""
        self._free[target] = max(self._free[target], self.now) + work_s
        return self._free[target] - self.now

    def play(self, tasks, law=usual, context=lambda site: {}, wait_s=None):
        """Returns how often each target was chosen."""
        for _ in range(tasks):
            self.now += self.gap_s
            while self._running and self._running[0][0] <= self.now:
                number = heapq.heappop(self._running)[1]
                self.learner.observe(self.answers[number], **self.feedback[number])
            self.context = {"time_s": self.now} | context(self)
            self.answers.append(answer := self.learner.suggest(self.context))
            told = law(self, answer.decision["target"], answer.decision["knobs"])
            self.feedback.append(told := took(told) if isinstance(told, int | float) else told)
            if told is not None:
                wait = told.get("metrics", {}).get("delay_s", 0) if wait_s is None else wait_s
                heapq.heappush(self._running, (self.now + wait, len(self.answers) - 1))
        return Counter(self.targets(tasks))

    def targets(self, last):
        return [answer.decision["target"] for answer in self.answers[-last:]]

    def knob(self, name, last):
        return [answer.decision["knobs"].get(name) for answer in self.answers[-last:]]

    def measured(self, metric="delay_s", last=0):
        return [told["metrics"][metric] for told in self.feedback[-last:] if told and "metrics" in told]

    def alerts(self):
        return {alert.code: alert.message for alert in self.learner._controller.alerts()}
