"""Stored rows as callers see them."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from mecbo.typing import Json
from mecbo_api._json import load, timestamp

# The later half gives the recent cost, and the earlier half what its trend is measured from.
RECENT_COSTS = 40

Stored = Mapping[Any, Any]


def suggestion_id(row: Stored) -> str:
    return f"{row['slot']}-{row['nonce']}"


def answer(deployment: str, row: Stored) -> Json:
    shown = {"deployment": deployment, "suggestion": suggestion_id(row), "slot": row["slot"]}
    shown["decision"] = load(row["decision"])
    if row["prediction"] is not None:
        shown["prediction"] = load(row["prediction"])
    return shown


def open_suggestions(row: Stored) -> int:
    return row["suggestions"] - (row["observations"] - row["logged"]) - row["failed"]


def summary(row: Stored) -> Json:
    """All that can be said of a deployment without loading its controller."""
    costs = load(row["recent_costs"])
    earlier, later = costs[: -RECENT_COSTS // 2], costs[-RECENT_COSTS // 2 :]
    return {
        "id": row["id"],
        "kind": row["kind"],
        "controller": {"kind": row["controller"], **load(row["options"])},
        "seed": row["seed"],
        "revision": row["revision"],
        "next_slot": row["next_slot"],
        "suggestions": row["suggestions"],
        "observations": row["observations"],
        "logged": row["logged"],
        "failed": row["failed"],
        "open": open_suggestions(row),
        "created_at": timestamp(row["created_at"]),
        "suggested_at": timestamp(row["suggested_at"]),
        "observed_at": timestamp(row["observed_at"]),
        "recent_cost": _mean(later) if later else None,
        "cost_trend": _trend(_mean(earlier), _mean(later)) if len(costs) == RECENT_COSTS else None,
        "alerts": load(row["alerts"]),
    }


def history_item(row: Stored) -> Json:
    observed = row["type"] == "observation"
    return {
        "slot": row["slot"],
        "suggestion": suggestion_id(row),
        "request_id": row["request_id"],
        "revision": row["revision"],
        "status": "observed" if observed else row["type"] or "open",
        "suggested_at": timestamp(row["at"]),
        "observed_at": timestamp(row["observed_at"]),
        "context": load(row["context"]),
        "decision": load(row["decision"]),
        "prediction": load(row["prediction"]),
        "feedback": load(row["body"]) if observed else None,
        "cost": row["cost"],
        "gauges": load(row["gauges"]) or {},
    }


def _mean(costs: list[float]) -> float:
    # Scaled down first, so that a sum of the largest doubles cannot overflow.
    return fmean(cost / 64 for cost in costs) * 64


def _trend(earlier: float, later: float) -> float | None:
    if later == earlier:
        return 0.0
    change = (later - earlier) / abs(earlier) if earlier else float("inf")
    return change if abs(change) < float("inf") else None
