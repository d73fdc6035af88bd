"""Long calls beside a busy replica."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import select

from mecbo import InvalidInput
from mecbo_api._deployments import claims
from mecbo_api._store.tables import deployments
from support.calls import LOG, offloading
from support.server import wait_until

WAITS = 668


def claim(service):
    return service.database.all(select(deployments.c.claimed_until))[0][0]


def test_a_log_keeps_its_turn_for_as_long_as_it_takes(open_service, db_url, tmp_path, unbroken):
    """Otherwise each slot on another replica would have it learned all over again."""
    learning, busy = open_service(db_url), open_service(db_url)
    for each in (learning, unbroken):
        each.create("d", offloading(), {"kind": "witness", "gate": str(tmp_path)})
    log = LOG + f"12,a,north,0.05,5e8,{WAITS}\n".encode()
    with ThreadPoolExecutor(2) as threads:
        try:
            learned = threads.submit(learning.learn_log, "d", log)
            wait_until((tmp_path / "waiting").exists)
            first_lapses = claim(busy)
            answer = threads.submit(busy.suggest, "d")
            wait_until(lambda: time.time() > first_lapses + 0.2)
            assert not answer.done()
        finally:
            (tmp_path / "open").touch()
        assert learned.result()["learned"] == unbroken.learn_log("d", log)["learned"]
        assert answer.result()["decision"] == unbroken.suggest("d")["decision"]


def test_a_call_that_writes_nothing_gives_its_claim_up(service):
    service.create("d", offloading(), "witness")
    with pytest.raises(InvalidInput):
        service.learn_log("d", b"no table")
    assert claim(service) is None


def test_the_claim_of_a_dead_process_lapses_even_if_its_clock_was_ahead(service, monkeypatch):
    monkeypatch.setattr(claims, "LEASE_S", 0.1)
    service.create("d", offloading(), "witness")
    with service.database.write() as connection:
        connection.execute(deployments.update().values(claimed_until=time.time() + 1e6, version=1))
    assert service.learn_log("d", LOG)["learned"] == 12
    assert claim(service) is None
