"""The fields of a call that are the same for every problem kind."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import LAST_SLOT, Name, Schema, Seed, Slot, parse, quote
from mecbo_api._errors import NotFound

ID_PATTERN = r"[A-Za-z0-9][A-Za-z0-9._:-]{0,127}"
PAGE = 100
MAX_PAGE = 1_000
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


class SuggestCall(Schema):
    deployment: DeploymentId
    context: Any = None
    request_id: Name | None = None
    slot: Slot | None = None


class ObserveCall(Schema):
    """Every other field is feedback."""

    deployment: DeploymentId
    suggestion: Name
    failed: bool = False


_OBSERVE_FIELDS = tuple(ObserveCall.model_fields)


def read_observe_call(fields: Json) -> tuple[ObserveCall, Json | None]:
    """The call and its feedback, which is None if the suggestion failed."""
    feedback = dict(fields)
    call = parse(ObserveCall, {name: feedback.pop(name) for name in _OBSERVE_FIELDS if name in feedback})
    if call.failed and feedback:
        raise InvalidInput("failed", f"stands in place of feedback, so {quote(next(iter(feedback)))} must be left out")
    return call, None if call.failed else feedback


def no_deployment(id: object) -> NotFound:
    return NotFound(f"deployment: there is no deployment {quote(id)}.")


def could_exist(id: str) -> str:
    """An id from a path. A malformed one is unknown, and is never shown to the database."""
    if not isinstance(id, str) or not _ID.fullmatch(id):
        raise no_deployment(id)
    return id
