"""Any sequence of calls, on any of two replicas, against a model made of the library's in-memory learner."""

import io
import itertools

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

from mecbo import InvalidInput, Learner
from mecbo_api._deployments import live
from mecbo_api._errors import Conflict, NotFound
from support.calls import LOG, offloading, whole_history

replica = st.integers(0, 1)


def test_the_service_follows_its_model(open_service, db_url, monkeypatch):
    monkeypatch.setattr(live, "SNAPSHOT_RECORDS", 3)
    replicas, names = [open_service(db_url), open_service(db_url)], (f"d{n}" for n in itertools.count())

    class Machine(RuleBasedStateMachine):
        @initialize(seed=st.integers(0, 3))
        def create(self, seed):
            self.id = next(names)
            replicas[0].create(self.id, offloading(), "witness", seed)
            self.learner = Learner(offloading(), "witness", seed=seed)
            self.slots, self.requests, self.feedback = [], {}, {}

        @rule(on=replica, request_id=st.sampled_from([None, None, "a", "b"]), skip=st.sampled_from([0, 0, 5]))
        def suggest(self, on, request_id, skip):
            slot = self.slots[-1][1].slot + skip if skip and self.slots else None
            answer = replicas[on].suggest(self.id, request_id=request_id, slot=slot)
            if request_id in self.requests:
                assert answer == self.requests[request_id] | {"deployment": self.id}
                return
            expected = self.learner.suggest(slot=slot)
            assert (answer["slot"], answer["decision"]) == (expected.slot, expected.decision)
            self.slots.append((answer["suggestion"], expected))
            if request_id:
                self.requests[request_id] = answer

        @precondition(lambda self: self.slots)
        @rule(
            on=replica, which=st.integers(0, 50), feedback=st.sampled_from([{"cost": 1}, {"cost": 0}, {"failed": True}])
        )
        def observe(self, on, which, feedback):
            suggestion, answer = self.slots[which % len(self.slots)]
            if self.feedback.setdefault(suggestion, feedback) == feedback:
                replicas[on].observe(self.id, suggestion, **feedback)
                self.learner.observe(answer, **feedback)
            else:
                with pytest.raises(Conflict):
                    replicas[on].observe(self.id, suggestion, **feedback)

        @precondition(lambda self: self.slots)
        @rule(on=replica)
        def send_bad_feedback(self, on):
            with pytest.raises(InvalidInput):
                replicas[on].observe(self.id, self.slots[-1][0], cost=float("nan"))

        @rule(on=replica, devices=st.sampled_from(["ab", "abc", "ba"]))
        def change_problem(self, on, devices):
            if replicas[on].get(self.id)["problem"] != offloading(devices):
                self.learner.change_problem(offloading(devices))
            replicas[on].change_problem(self.id, offloading(devices))

        @rule(on=replica, slots=st.sampled_from([1, 4]))
        def learn_log(self, on, slots):
            data = b"".join(LOG.splitlines(keepends=True)[: 1 + 2 * slots])
            assert replicas[on].learn_log(self.id, data)["learned"] == self.learner.learn_log(data)

        @rule(on=replica)
        def lose_memory(self, on):
            replicas[on].cache.take(self.id)

        @rule(on=replica, rename=st.booleans())
        def export_delete_and_import(self, on, rename):
            file = io.BytesIO()
            replicas[on].export(self.id, file)
            replicas[on].delete(self.id)
            with pytest.raises(NotFound):
                replicas[on].suggest(self.id)
            self.id = replicas[on].import_(file, next(names) if rename else None)["id"]

        @rule(on=replica)
        def read(self, on):
            deployment = replicas[on].get(self.id)
            assert deployment["learned"] == self.learner.status()
            assert (deployment["suggestions"], deployment["open"]) == (
                len(self.slots),
                len(self.slots) - len(self.feedback),
            )
            stored = [(item["suggestion"], item["cost"]) for item in whole_history(replicas[on], self.id)]
            assert stored == [
                (suggestion, self.feedback.get(suggestion, {}).get("cost")) for suggestion, _ in self.slots
            ]

        def teardown(self):
            if hasattr(self, "learner"):
                self.read(0)
                self.read(1)

    quick = settings(max_examples=20, stateful_step_count=30, deadline=None, derandomize=True, database=None)
    run_state_machine_as_test(Machine, settings=settings(quick, suppress_health_check=list(HealthCheck)))
