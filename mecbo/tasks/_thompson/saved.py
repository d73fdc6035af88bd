"""State that is a list of attributes."""

from copy import deepcopy
from typing import ClassVar

from mecbo.typing import Json


class Saved:
    """Saves and loads the attributes that `saved` names. Each is plain data, or is itself `Saved`."""

    saved: ClassVar[tuple[str, ...]]

    def save(self) -> Json:
        values = {name: getattr(self, name) for name in self.saved}
        return {name: value.save() if hasattr(value, "save") else deepcopy(value) for name, value in values.items()}

    def load(self, state: Json) -> None:
        for name in self.saved:
            if hasattr(part := getattr(self, name), "load"):
                part.load(state[name])
            else:
                setattr(self, name, deepcopy(state[name]))
