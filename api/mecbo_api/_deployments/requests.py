"""The fields of a call that are the same for every problem kind."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, Field

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import LAST_SLOT, Name, Schema, Seed, Slot, parse, path, quote
from mecbo_api._errors import Conflict, NotFound

ID_PATTERN = r"[A-Za-z0-9][A-Za-z0-9._:-]{0,127}"
PAGE = 100
MAX_PAGE = 1_000
MAX_REPORTS = 10_000
_ID = re.compile(ID_PATTERN)


def _well_formed(id: str) -> str:
    if not _ID.fullmatch(id):
        raise ValueError("must be 1 to 128 of A-Z a-z 0-9 . _ : -, starting with a letter or digit")
    return id


DeploymentId = Annotated[str, AfterValidator(_well_formed), Field(json_schema_extra={"pattern": f"^{ID_PATTERN}$"})]
Limit = Annotated[int, Field(ge=1)]
Cursor = Annotated[int, Field(ge=-1, le=LAST_SLOT)]
Search = Annotated[str, Field(max_length=128)]


class CreateCall(Schema):
    id: DeploymentId
    problem: Any
    controller: Any = None
    seed: Seed | None = None


class Report(NamedTuple):
    suggestion: str
    feedback: Json | None  # None if the suggestion failed


class SuggestCall(Schema):
    deployment: DeploymentId
    context: Any = None
    request_id: Name | None = None
    slot: Slot | None = None
    observe: Annotated[list[dict[str, Any]], Field(max_length=MAX_REPORTS)] | None = None

    @property
    def reports(self) -> list[Report]:
        reports = []
        for index, fields in enumerate(self.observe or ()):
            with within_observe(index):
                deployment, report = read_observe_call({"deployment": self.deployment, **fields})
                if deployment != self.deployment:
                    raise InvalidInput("deployment", f"must be the call's own, {quote(self.deployment)}")
            reports.append(report)
        return reports


class ObserveCall(Schema):
    """Every other field is feedback."""

    deployment: DeploymentId
    suggestion: Name
    failed: bool = False


_OBSERVE_FIELDS = tuple(ObserveCall.model_fields)


def read_observe_call(fields: Json) -> tuple[str, Report]:
    """The deployment's id, and what is reported."""
    feedback = dict(fields)
    call = parse(ObserveCall, {name: feedback.pop(name) for name in _OBSERVE_FIELDS if name in feedback})
    if call.failed and feedback:
        raise InvalidInput("failed", f"stands in place of feedback, so {quote(next(iter(feedback)))} must be left out")
    return call.deployment, Report(call.suggestion, None if call.failed else feedback)


@contextmanager
def within_observe(index: int) -> Iterator[None]:
    """Makes a refusal say which item of a call's `observe` it is about."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(path("observe", index, error.field), error.cause) from None
    except (NotFound, Conflict) as error:
        raise type(error)(f"{path('observe', index)}.{error}") from None


def no_deployment(id: object) -> NotFound:
    return NotFound(f"deployment: there is no deployment {quote(id)}.")


def could_exist(id: str) -> str:
    """An id from a path. A malformed one is unknown, and is never shown to the database."""
    if not isinstance(id, str) or not _ID.fullmatch(id):
        raise no_deployment(id)
    return id
