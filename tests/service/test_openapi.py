"""The OpenAPI document tells the truth."""

import subprocess
import sys
from pathlib import Path

import jsonschema_rs
import pytest

from mecbo.hosting import KINDS


@pytest.fixture(scope="module")
def document(api):
    return api.get("/openapi.json").json()


def check(document, content, value):
    jsonschema_rs.validate(content["schema"] | {"components": document["components"]}, value)


def test_every_body_has_an_example_that_fits_its_schema(document):
    for path, operations in document["paths"].items():
        for operation in operations.values():
            answers = [answer for status, answer in operation["responses"].items() if status in ("200", "201")]
            for body in (*answers, *filter(None, [operation.get("requestBody")])):
                [content] = body["content"].values()
                examples = [each["value"] for each in content.get("examples", {}).values()] or [content.get("example")]
                assert None not in examples, path
                for example in examples:
                    check(document, content, example)


@pytest.mark.parametrize("kind", KINDS)
def test_the_examples_work_and_the_answers_fit_the_schema(document, api, kind):
    def call(method, path, **changes):
        operation = document["paths"][path][method]
        content = operation.get("requestBody", {}).get("content")
        body = content and content["application/json"]["examples"][kind]["value"] | changes
        response = api.request(method, path.format(id=f"my-{kind}"), json=body).raise_for_status()
        answer = operation["responses"][str(response.status_code)]["content"]["application/json"]
        check(document, answer, response.json())
        return response.json()

    call("post", "/deployments")
    call("post", "/observe", suggestion=call("post", "/suggest")["suggestion"])
    call("put", "/deployments/{id}/problem")
    call("get", "/deployments")
    assert call("get", "/deployments/{id}/history")["items"][0]["status"] == "observed"
    assert (
        call("get", "/deployments/{id}").keys() == document["components"]["schemas"]["Deployment"]["properties"].keys()
    )


def test_schemathesis_finds_nothing(fork_server, connect, tmp_path):
    server = fork_server("--log-level", "error")
    http = connect(server.url)
    for name, kind in KINDS.items():
        http.post("/deployments", json={"id": f"my-{name}", "problem": kind.examples["problem"]}).raise_for_status()
    command = [
        *(Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"),
        *("--seed", "1", "--max-examples", "15", "--phases", "examples,fuzzing", "--generation-database", "none"),
        # A schema cannot say that a link's node must exist, or that min is at most max.
        *("--checks", "all", "--exclude-checks", "positive_data_acceptance", "--suppress-health-check", "all"),
        *("--request-timeout", "120", "--no-color"),
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
    assert server.log.read_text() == ""
