"""Why the service turns a call down. Bad input is the library's `InvalidInput`."""


class Refusal(Exception):
    """A call that was not carried out. Its text is a sentence for the caller."""

    status: int

    def __reduce__(self) -> tuple[object, ...]:
        """So that it can come from another process, whatever arguments its class takes."""
        return _rebuilt, (type(self), self.args), self.__dict__


def _rebuilt(kind: type[Refusal], arguments: tuple[object, ...]) -> Refusal:
    return kind.__new__(kind, *arguments)


class Unauthenticated(Refusal):
    status = 401


class Forbidden(Refusal):
    status = 403


class NotFound(Refusal):
    status = 404


class CallerGone(Refusal):
    status = 408

    def __init__(self) -> None:
        super().__init__("The caller hung up before its turn came, so no slot was used.")


class Conflict(Refusal):
    status = 409


class TooLarge(Refusal):
    status = 413


class Unavailable(Refusal):
    """The store cannot be reached or written. The same call may be sent again."""

    status = 503


class StoreAway(Unavailable):
    def __init__(self) -> None:
        super().__init__("The store cannot be reached or written just now. Send the same call again.")


class Stopping(Unavailable):
    def __init__(self) -> None:
        super().__init__("The server stopped before this call ended. Send the same call again.")


class Damaged(Unavailable):
    """Rows that a deployment cannot do without are gone from the store."""

    def __init__(self, part: str) -> None:
        super().__init__(f"The store has lost this deployment's {part}. Restore it from a backup or an export.")
        self.part = part


class ControllerFault(Refusal):
    """A controller broke its contract, which is a bug in that controller."""

    status = 500


class Stale(Exception):
    """Another process changed the deployment meanwhile. Nothing was written; start the call again."""


class CannotStart(Exception):
    """The settings or the database rule out running at all."""
