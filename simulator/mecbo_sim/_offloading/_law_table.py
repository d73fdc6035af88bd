"""Reads a `[[laws]]` table as the law that its `kind` names."""

from typing import Annotated, get_args

from pydantic import BeforeValidator, SerializeAsAny

from mecbo import InvalidInput
from mecbo.validation import parse, quote
from mecbo_sim._offloading import _heldout_laws, _laws
from mecbo_sim._offloading._task import Law

LAWS: dict[str, type[Law]] = {
    get_args(law.model_fields["kind"].annotation)[0]: law
    for module in (_laws, _heldout_laws)
    for law in Law.__subclasses__()
    if law.__module__ == module.__name__
}
# A refusal names only these, since the kind of a held-out law would give it away.
DOCUMENTED = [kind for kind, law in LAWS.items() if law.__module__ == _laws.__name__]


def _read(table: object) -> object:
    if not isinstance(table, dict):
        return table
    kind = table.get("kind")
    if not isinstance(kind, str) or kind not in LAWS:
        given = f", not {quote(kind)}" if "kind" in table else ""
        raise InvalidInput("kind", f"must be one of {', '.join(DOCUMENTED)}{given}")
    return parse(LAWS[kind], table)


AnyLaw = Annotated[SerializeAsAny[Law], BeforeValidator(_read)]
