"""A controller's bug costs one call, and never the deployment."""

import pytest

from mecbo_api._errors import ControllerFault
from mecbo_api._store.tables import records
from support.calls import LOG, assert_problem, offloading, play

RAISES = 666


def twins(unbroken, *broken):
    unbroken.create("d", offloading(), {"kind": "witness", "broken": list(broken)})
    unbroken.create("twin", offloading(), "witness")
    assert play(unbroken, "d", 3) == play(unbroken, "twin", 3)


def test_an_error_while_learning_leaves_no_trace(unbroken):
    twins(unbroken)
    ours, theirs = (unbroken.suggest(id)["suggestion"] for id in ("d", "twin"))
    with pytest.raises(ControllerFault, match="failed to learn"):
        unbroken.observe("d", ours, cost=RAISES)
    with pytest.raises(ControllerFault):
        unbroken.learn_log("d", LOG + b"12,a,north,0.05,5e8,333\n12,b,north,0.05,5e8,333\n")
    unbroken.observe("d", ours, cost=1)
    unbroken.observe("twin", theirs, cost=1)
    assert play(unbroken, "d", 3) == play(unbroken, "twin", 3)


@pytest.mark.parametrize("broken", ["suggest", "finite"])
def test_an_error_or_a_nan_while_deciding_uses_no_slot(unbroken, broken):
    twins(unbroken, broken)
    with pytest.raises(ControllerFault, match="failed to decide"):
        unbroken.suggest("d", {"unavailable": ["south"]})
    assert play(unbroken, "d", 3) == play(unbroken, "twin", 3)


def test_an_error_while_changing_the_problem_leaves_the_old_one(unbroken):
    twins(unbroken, "change")
    with pytest.raises(ControllerFault):
        unbroken.change_problem("d", offloading("abc"))
    assert play(unbroken, "d", 3) == play(unbroken, "twin", 3)


def test_errors_in_what_a_call_can_do_without_are_only_logged(unbroken, caplog):
    twins(unbroken, "save", "status", "gauges", "alerts")
    assert play(unbroken, "d", 55) == play(unbroken, "twin", 55)
    assert unbroken.get("d")["learned"] == {}
    assert "save is broken" in caplog.text


def test_a_stored_record_that_no_longer_replays_is_passed_over(open_service, sqlite_url, caplog):
    service = open_service(sqlite_url)
    service.create("d", offloading(), "witness")
    play(service, "d", 4)
    with service.database.write() as connection:
        connection.execute(records.update().where(records.c.position == 2).values(body=f'{{"cost":{RAISES}}}'))
    assert len(play(open_service(sqlite_url), "d", 2)) == 2
    assert "failed to replay record 2" in caplog.text


def test_faults_and_failed_fits_are_logged_and_counted(api, witness_server, deployment_id):
    def figure(name):
        return next(float(line.split()[1]) for line in api.get("/metrics").text.splitlines() if line.startswith(name))

    names = "mecbo_controller_faults_total", "mecbo_controller_warnings_total"
    before = [figure(name) for name in names]
    api.post("/deployments", json={"id": deployment_id, "problem": offloading(), "controller": {"kind": "witness"}})
    suggestion = api.post("/suggest", json={"deployment": deployment_id}).json()["suggestion"]
    call = {"deployment": deployment_id, "suggestion": suggestion}
    response = api.post("/observe", json=call | {"cost": RAISES})
    assert_problem(response, 500, "witness failed to learn")
    assert api.post("/observe", json=call | {"cost": 667}).status_code == 200
    assert [figure(name) for name in names] == [count + 1 for count in before]
    logged = [line for line in witness_server.log.read_text().splitlines() if response.json()["request_id"] in line]
    assert "after changing its state" in logged[0]


def test_a_missing_extra_gives_the_command_that_installs_it(api, deployment_id):
    controller = {"kind": "witness", "needs": "no_such_package"}
    response = api.post("/deployments", json={"id": deployment_id, "problem": offloading(), "controller": controller})
    assert_problem(response, 422, 'pip install ".[gp]"')
    assert api.get(f"/deployments/{deployment_id}").status_code == 404
