"""General-purpose tuners as contenders: each as it comes, and in its best form for a drifting system."""

from functools import partial

from mecbo.hosting import import_extra
from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_sim._runs.contenders import Peer
from mecbo_sim._studies.peers.botorch import BotorchLoop
from mecbo_sim._studies.peers.optuna import OptunaGp, OptunaTpe
from mecbo_sim._studies.peers.tuner import Form, Search, Tuner

_FOR_DRIFT = {"window": 50, "log_costs": True, "per_device": True}
PEERS: dict[str, tuple[type[Search], Json]] = {
    "optuna-tpe": (OptunaTpe, {}),
    "optuna-tpe-drift": (OptunaTpe, _FOR_DRIFT),
    "optuna-gp": (OptunaGp, {}),
    "optuna-gp-drift": (OptunaGp, _FOR_DRIFT),
    "botorch": (BotorchLoop, {}),
    "botorch-drift": (BotorchLoop, _FOR_DRIFT | {"log_knobs": True}),
}


def peer(name: str, settings: Json) -> Peer:
    """`settings` hold one of `PEERS` as `kind`, and any changes to its form."""
    options = dict(settings)
    search, usual = PEERS[options.pop("kind")]
    for library in search.libraries:
        import_extra(library, "peers", f"The peer {name}")
    form = parse(Form, usual | options, "controller")
    return Peer(name, partial(Tuner, search, form.model_dump()))
