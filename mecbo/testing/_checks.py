"""The checks of the contract. Each one's docstring is the rule that a failure quotes."""

import json
import math
import random
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mecbo._core.controller import PENDING_WINDOW, Controller
from mecbo._core.errors import InvalidInput
from mecbo._core.problem import Problem
from mecbo._core.records import Observation, Suggestion
from mecbo._core.validation import LARGEST, LAST_SLOT, parse, plain
from mecbo.hosting import KINDS, read_problem
from mecbo.testing._example import Example, with_numbers
from mecbo.testing._host import Breach, Build, Host, difference, require
from mecbo.typing import Json


def check_controller(
    controller: type[Controller[Any]],
    options: Json | None = None,
    *,
    problem: Json | None = None,
    context: Callable[[int], Json] | None = None,
    feedback: Callable[[Suggestion], Json] | None = None,
    slots: int = 30,
) -> None:
    """Test a controller for all that the service and the simulator rely on. How well it learns is not tested.

    Its decisions must be permitted, and a function of its seed and records alone: across restarts, replays and
    threads, with feedback that is late, lost, failed or extreme, and through a change of the problem.

    Args:
        controller: A subclass of `mecbo.Controller`. It need not be registered.
        options: Its options, as in a deployment's `controller`.
        problem: A definition of its kind. By default the small example in the API's docs.
        context: Gives the context of a slot. By default the example's, or none if `problem` is given.
        feedback: Gives the feedback for a `mecbo.Suggestion`, the same each time. Required with `problem`.
        slots: The length of the main run. Make it long enough for the controller to pass through all its phases.

    Raises:
        AssertionError: Lists each rule that was broken, and where.

    >>> from mecbo.hosting import controller_class
    >>> check_controller(controller_class("offloading", "mab"), {"levels": 3})
    """
    if not (isinstance(controller, type) and issubclass(controller, Controller)):
        raise TypeError(f"check_controller takes a subclass of mecbo.Controller, not {controller!r}")
    if getattr(controller, "problem_kind", None) not in KINDS:
        raise TypeError(f"{controller.__name__}.problem_kind must be one of {', '.join(KINDS)}")
    if problem is not None and feedback is None:
        raise TypeError("feedback is required with problem")
    settings = parse(controller.options_type, plain(options or {}), "options")

    def build(definition: Problem, seed: int) -> Controller[Any]:
        return controller(definition, settings, seed)

    if problem is None:
        example = _default_example(controller.problem_kind, build)
    else:
        example = Example(plain(problem), lambda slot: {}, lambda suggestion: {})
    if context:
        example = replace(example, context_of=lambda slot: plain(context(slot)))
    if feedback:
        example = replace(example, feedback_of=lambda suggestion: plain(feedback(suggestion)))

    suite = _Suite(build, example, slots)
    failures: list[tuple[str, Exception]] = []
    for name in (name for name in vars(_Suite) if name.startswith("check_")):
        check = getattr(suite, name)
        try:
            check()
        except Exception as error:
            cause = error if isinstance(error, Breach) else f"{type(error).__name__} was raised: {error}"
            failures.append((f"- {check.__doc__}\n  But {cause}", error))
            if "_reference" not in vars(suite):
                break  # the others would only fail in the same way
    if failures:
        listed = "\n".join(text for text, _ in failures)
        raise AssertionError(f"{controller.__name__} breaks the contract:\n{listed}") from failures[0][1]


def _default_example(kind: str, build: Build) -> Example:
    examples = KINDS[kind].examples
    problem, context, feedback = read_problem(examples["problem"]), examples["context"], examples["feedback"]
    context = {key: part for key, part in context.items() if key != "time_s"}  # the host's clock runs in its place
    try:
        build(problem, 0).check_context(context)
    except InvalidInput:
        # Some controllers must see beforehand what others are told afterwards.
        early = problem.context_type.__annotations__
        context = context | {key: part for key, part in feedback.items() if key in early}

    def varied(suggestion: Suggestion) -> Json:
        return with_numbers(feedback, lambda number: number * (0.8 + 0.2 * math.sin(suggestion.slot)))

    return Example(examples["problem"], lambda slot: context, varied)


class _Suite:
    def __init__(self, build: Build, example: Example, slots: int) -> None:
        self._new_host = partial(Host, build, example)
        self._slots = slots

    def _run(self, host: Host) -> Json:
        """Prompt feedback at first; then late, reversed, lost and failed; and a change while suggestions are open."""
        host.reports()
        host.play(self._slots // 3)
        waiting = []
        for slot in range(self._slots // 3, self._slots):
            if slot == self._slots * 4 // 5:
                waiting.append(host.suggest())
                host.change(host.example.changed())
            suggestion = host.suggest()
            if slot % 7 == 5:
                host.fail(suggestion)
            elif slot % 7 != 3:
                waiting.append(suggestion)
            while slot % 3 == 2 and waiting:
                host.observe(waiting.pop())
        return {"slots": [asdict(each) for each in host.suggestions], "state": host.state(), **host.reports()}

    @cached_property
    def _reference(self) -> tuple[Host, Json]:
        host = self._new_host()
        return host, self._run(host)

    def _require_reference_run(self, host: Host) -> None:
        _require_equal(self._run(host), self._reference[1], "the run")

    def _started(self) -> Host:
        host = self._new_host()
        host.play(self._slots // 6)
        return host

    def check_ordinary_run(self) -> None:
        """Decisions are permitted, with feedback that is late, lost or failed, and after a change of the problem."""
        before = _global_generators()
        assert self._reference
        _require_equal(_global_generators(), before, "it drew from a global generator and not from `rng`: the state")

    def check_repeatable(self) -> None:
        """The same seed and calls give the same run, whatever another controller does meanwhile."""
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(lambda: self._new_host(seed=2).play(self._slots // 2))
            self._require_reference_run(self._new_host())
            other.result()

    def check_reads_change_nothing(self) -> None:
        """`suggest`, `save`, `status`, `gauges`, `alerts` and the `check_` methods change nothing."""
        host = self._new_host()

        def read() -> None:
            if host.slot % 3 == 0:
                before = host.state()
                with suppress(InvalidInput):  # every target may be full
                    host.propose(host.context())
                host.reports()
                _require_equal(host.state(), before, f"in slot {host.slot} the state")

        host.before_step = read  # type: ignore[method-assign]
        self._require_reference_run(host)

    def check_restarts(self) -> None:
        """A new controller that loads the saved state carries on bit for bit, so `save` holds all that was learned."""
        host = self._new_host()
        host.before_step = host.restart  # type: ignore[method-assign]
        self._require_reference_run(host)

    def check_replay(self) -> None:
        """The records alone, read back from JSON and with no call to `suggest`, rebuild the state."""
        host, (original, run) = self._new_host(), self._reference
        for method, record in original.records:
            stored = record if method == "change" else type(record)(**json.loads(json.dumps(asdict(record))))
            host.apply(method, stored)
        _require_equal(host.state(), run["state"], "the state")

    def check_restricted_contexts(self) -> None:
        """Decisions keep to what a slot's context rules out."""
        host = self._started()
        for context in 3 * host.rules.restrictions(host.controller.problem, host.example.context(host.slot)):
            try:
                host.context(context)
            except InvalidInput:
                continue
            suggestion = host.suggest(context)
            if suggestion.decision:
                host.observe(suggestion)
            else:
                host.fail(suggestion)
        host.play(2)

    def check_extreme_feedback(self) -> None:
        """Feedback that is constant, zero, negative, tiny or huge leaves decisions and reports finite."""
        for values in ([1.0], [0.0], [LARGEST, -LARGEST, 5e-324, 1.0]):
            host = self._new_host()
            for slot in range(self._slots // 2):
                suggestion, observation = host.suggest(), None
                value = values[slot % len(values)]
                with suppress(InvalidInput):
                    observation = host.observation(suggestion, partial(with_numbers, change=lambda _, v=value: v))  # type: ignore[misc]
                host.observe(suggestion, observation)
                host.reports()

    def check_long_silences(self) -> None:
        """Feedback may come after any number of suggestions, and slots may jump ahead by any amount."""
        host = self._started()
        first, *_ = [host.suggest() for _ in range(PENDING_WINDOW + 2)]
        for host.slot in (10**4, 10**12, LAST_SLOT - 4):
            host.play(2)
        host.observe(first)
        host.play(3)
        host.reports()

    def check_logged_slots(self) -> None:
        """A slot from a log has no `suggested` and no `memo`, and may have a negative number."""
        host = self._new_host()
        if type(host.controller.problem).read_log is Problem.read_log:
            return
        seen = [record for _, record in self._reference[0].records if isinstance(record, Observation)]
        seen = seen[: self._slots // 3]
        for slot, each in enumerate(seen, -len(seen)):
            host.apply("observe", Observation(slot, each.context, each.decision, each.feedback))
        host.play(3)
        host.reports()


def _require_equal(found: Any, expected: Any, name: str) -> None:
    where = difference(found, expected, name)
    require(not where, str(where))


def _global_generators() -> Json:
    return {"random": hash(random.getstate()), "numpy.random": hash(repr(plain(np.random.get_state())))}  # noqa: NPY002
