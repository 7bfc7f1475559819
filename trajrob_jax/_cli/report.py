"""Results as JSON."""

from typing import Any

import numpy as np

from .._analysis.certificate import Certificate
from .._analysis.solution import Solution, explain
from .._base.results import Status, statuses_of


def as_json(solution: Solution | Certificate) -> dict[str, Any]:
    """Strict JSON has no `inf` or NaN, so those are null."""

    def numbers(values: Any) -> Any:
        return np.where(np.isfinite(values), np.asarray(values, object), None).tolist()  # type: ignore[call-overload]

    statuses = statuses_of(solution.result)
    names = np.vectorize(lambda status: Status(status).name)(statuses).tolist()
    if isinstance(solution, Certificate):
        return {
            "bound": numbers(solution.bound),
            "linear": numbers(solution.linear),
            "result": names,
            "message": " ".join(explain(statuses, solution._fault)),
        }
    return {
        "bound": numbers(solution.bound),
        "gap": numbers(solution.gap),
        "multipliers": numbers(solution.multipliers),
        "result": names,
        "message": " ".join(explain(statuses, solution._details.fault)),
        "steps": np.asarray(solution.stats["num_steps"]).tolist(),
    }
