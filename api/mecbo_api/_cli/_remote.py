"""One call to a running server, with its failure as a sentence."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx

from mecbo.validation import parse
from mecbo_api._errors import CannotStart
from mecbo_api._requests import DeploymentId
from mecbo_api._settings import api_key


def path_of(deployment: str) -> str:
    return f"/deployments/{parse(DeploymentId, deployment, 'deployment')}"


@contextmanager
def stream(url: str, method: str, path: str, **request: Any) -> Iterator[httpx.Response]:
    headers = {"Authorization": f"Bearer {key}"} if (key := api_key()) else {}
    timeout = httpx.Timeout(None, connect=10)  # a long log or import may take minutes to learn
    try:
        with httpx.stream(method, url.rstrip("/") + path, headers=headers, timeout=timeout, **request) as response:
            if not response.is_success:
                raise CannotStart(_refusal(response))
            yield response
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        hint = "Is `mecbo serve` running? Name the server with --url or MECBO_URL."
        raise CannotStart(f"Cannot reach the server: {str(error).rstrip('.')}. {hint}") from None


def call(url: str, method: str, path: str, **request: Any) -> Any:
    with stream(url, method, path, **request) as response:
        try:
            return response.json() if response.read() else None
        except ValueError:
            raise CannotStart("The answer is not JSON, so --url does not name a mecbo server.") from None


def _refusal(response: httpx.Response) -> str:
    response.read()
    try:
        detail = response.json()["detail"]
    except (ValueError, KeyError, TypeError):
        return f"The server answered {response.status_code} {response.reason_phrase}."
    return f"{detail} Set MECBO_API_KEY." if response.status_code == 401 else str(detail)
