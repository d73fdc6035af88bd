"""Has the default controllers compile their kernels before a caller waits for that.

It takes tens of seconds after an install, and about one once they are cached. An image's build runs this module.
"""

from mecbo import Learner
from mecbo.hosting import KINDS

_SLOTS = 12


def rehearse() -> None:
    for kind in ("offloading", "tasks"):
        example = KINDS[kind].examples
        learner = Learner(example["problem"])
        for slot in range(_SLOTS):
            feedback = {"failed": True} if slot == _SLOTS // 2 else example["feedback"]
            learner.observe(learner.suggest(example["context"]), **feedback)


if __name__ == "__main__":
    rehearse()
