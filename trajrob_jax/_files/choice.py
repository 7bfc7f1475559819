"""Which of a file's variables are the model.

A workspace holds much else, and names vary in case and underscores. The model's home is the struct
with the most of its matrices, and each name is sought there and then outward. A matrix that is left
out counts as zero, which could make a bound too low. So nothing that looks like one is ignored in
silence.
"""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._ltv.sizes import LAYOUT
from .variables import FileError, Loaded, NotNumbers, Variable, export_advice

REQUIRED = ("ts", "A", "Bw", "Cv", "Ce", "vbar")
# In the order of preference.
_TIMES = ("ts", "t", "time", "tout", "times", "tvec", "tgrid", "tspan")
_TARGETS = {name.lower(): name for name in LAYOUT} | dict.fromkeys(_TIMES, "ts")
_SAMPLE_TIMES = ("ts", "dt", "sampletime", "tsample")
# A discrete model may be a little unstable. A continuous one with such poles is unstable outright.
_LARGEST_DISCRETE_POLE = 1.5
_TIMES_TRIED = 16
Scope = tuple[str, ...]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _target(variable: Variable) -> str | None:
    """The argument of `LTV.from_samples` that the variable's name stands for, if any."""
    return _TARGETS.get(_plain(variable.path[-1]))


def _distance(variable: Variable, home: Scope) -> int | None:
    """How many structs out from `home` it lies, or `None` if it is off to the side."""
    scope = variable.path[:-1]
    return len(home) - len(scope) if home[: len(scope)] == scope else None


def _home(variables: Sequence[Variable]) -> Scope:
    """The struct with the most of the matrices, or the top level."""
    held: dict[Scope, set[str | None]] = {(): set()}
    for variable in variables:
        held.setdefault(variable.path[:-1], set()).add(_target(variable))
    scores = {scope: len(names & set(REQUIRED[1:])) for scope, names in held.items()}
    best = [scope for scope, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and () not in best:
        most = max(len(held[scope] - {None}) for scope in best)
        best = [scope for scope in best if len(held[scope] - {None}) == most]
    if len(best) > 1 and () not in best:
        labels = [".".join(scope) for scope in best]
        raise FileError(f"The structs {labels} each hold a system. Save just one of them.")
    return best[0]


def _rank(variable: Variable, target: str, home: Scope) -> tuple[int, ...]:
    """Lower is better: by distance, then `ts` before the common names of time, then spelling."""
    name = variable.path[-1]
    alias = _TIMES.index(_plain(name)) if target == "ts" else 0
    exact = name == (_TIMES[alias] if target == "ts" else target)
    return _distance(variable, home) or 0, min(alias, 1) + (alias > 3), not exact


def _is_times(found: Loaded) -> bool:
    return found.array.size > 1 and np.squeeze(found.array).ndim == 1


def _same(a: Loaded, b: Loaded) -> bool:
    return np.array_equal(np.squeeze(a.array), np.squeeze(b.array), equal_nan=True)


def _pick(target: str, candidates: list[Variable], home: Scope, lengths: set[int]) -> Loaded:
    """`lengths` are those of the axes of the matrices, one of which should be time."""
    candidates.sort(key=lambda variable: _rank(variable, target, home))
    found, errors = [], []
    for variable in candidates:
        try:
            found.append((variable, variable.load()))
        except FileError as error:
            # Only the name of a time is commonly given to something else.
            if not found and not (target == "ts" and isinstance(error, NotNumbers)):
                raise
            errors.append(error)
    if target == "ts":
        times = [one for one in found if _is_times(one[1])]
        if times or errors:
            found = times
        found = [one for one in found if one[1].array.size in lengths] or found
    if not found:
        raise errors[0]
    (best, chosen), *others = found
    for variable, other in others:
        if _same(chosen, other):
            continue
        if _rank(variable, target, home) == _rank(best, target, home):
            raise FileError(
                f"`{best.label}` and `{variable.label}` could each be `{target}`. Keep just one."
            )
        name = variable.path[-1]
        if target != "ts" and (other.array.size > 1 or name.replace("_", "") == target):
            warnings.warn(
                f"`{variable.label}` is ignored: `{best.label}` is taken for `{target}`.",
                stacklevel=5,
            )
    return chosen


def _look_for_strays(variables: Sequence[Variable], home: Scope, absent: list[str]) -> None:
    """A matrix that is left out is zero, so one that is only misnamed or misplaced must be told."""
    systems = {variable.path[:-1] for variable in variables if variable.path[-1] == "A"}
    for variable in variables:
        name, near = _plain(variable.path[-1]), _distance(variable, home) is not None
        if not near and variable.path[:-1] in systems:
            continue
        for target in absent:
            swapped = target[0].lower() + target[:0:-1]
            if name == target.lower() or (near and name == swapped):
                raise FileError(
                    f"`{variable.label}` looks like `{target}`, but "
                    + ("has its letters the other way round" if near else "is in another struct")
                    + ". Save it under that name beside `A`, or leave it out."
                )
        alike = any(
            name.startswith(t.lower()) and (len(t) > 2 or variable.path[-1][0] == "B")
            for t in absent
        )
        general = re.fullmatch(r"D(_?[a-z]{2}|_?\d\d)?", variable.path[-1]) and name not in _TARGETS
        # Names such as `B`, `D` and `D12`, which other tools use for these matrices.
        if near and (alike or (general and any(target[0] == "D" for target in absent))):
            warnings.warn(
                f"`{variable.label}` looks like a part of the model, but is not one of {absent}. "
                "It is ignored, and those are taken as zero.",
                stacklevel=4,
            )


def _unwrapped(variables: Sequence[Variable]) -> list[Variable]:
    """Simulink's "Structure With Time" keeps a matrix `A` as `A.signals.values`, with `A.time`."""
    logs = {
        variable.path[:-2]
        for variable in variables
        if variable.path[-2:] == ("signals", "values")
        and len(variable.path) > 2
        and _plain(variable.path[-3]) in _TARGETS
    }
    found = []
    for variable in variables:
        path = variable.path
        if path[:-2] in logs and path[-2:] == ("signals", "values"):
            found.append(variable._replace(path=path[:-2]))
        elif path[:-1] in logs and path[-1] == "time":
            found.append(variable._replace(path=(*path[:-2], "time")))
        elif not any(path[: len(log)] == log for log in logs):
            found.append(variable)
    return found


def _warn_if_discrete(variables: Sequence[Variable], A: np.ndarray) -> None:
    """A sample time beside an A that is near the identity, as that of a discrete model is."""
    squares = [A.transpose(axes) for axes in ((0, 1, 2), (2, 0, 1)) if A.ndim == 3] or [
        np.atleast_2d(A)
    ]
    matrices = next((x for x in squares if x.shape[-1] == x.shape[-2]), A.reshape(-1, 1, 1))
    if not matrices.size or not np.isfinite(matrices).all():
        return
    matrices = matrices.reshape(-1, *matrices.shape[-2:])
    for variable in variables:
        if _plain(variable.path[-1]) not in _SAMPLE_TIMES:
            continue
        with suppress(FileError):
            period = variable.load().array
            if period.size != 1 or period.item() == 0:
                continue
            poles = np.linalg.eigvals(matrices[:: len(matrices) // _TIMES_TRIED + 1] * 1.0)
            if np.abs(poles).max() < _LARGEST_DISCRETE_POLE and (poles.real.sum(1) > 0).all():
                warnings.warn(
                    f"`{variable.label}` and the poles of `A` suggest a model in discrete time, "
                    "but it is read as continuous. Convert it with `d2c`, or write it as a "
                    "`DiscreteModel`.",
                    stacklevel=4,
                )
                return


def choose(variables: Sequence[Variable]) -> dict[str, Loaded]:
    """The arrays of the model, by their names in `LTV.from_samples`."""
    variables = _unwrapped(variables)
    home = _home(variables)
    near = [variable for variable in variables if _distance(variable, home) is not None]
    candidates = {name: [x for x in near if _target(x) == name] for name in (*LAYOUT, "ts")}
    chosen: dict[str, Loaded] = {}
    for name, some in candidates.items():
        if some:
            lengths = {length for one in chosen.values() for length in one.array.shape}
            chosen[name] = _pick(name, some, home, lengths)
    if missing := [name for name in REQUIRED if name not in chosen]:
        closed = [variable for variable in variables if variable.closed][:3]
        hints = [variable.closed for variable in closed]
        hints += [export_advice(one.label) for one in closed if "MATLAB" in one.closed][:1]
        present = [variable.label for variable in variables[:30]]
        raise FileError(" ".join([f"Missing variables {missing}. The file has {present}.", *hints]))
    if chosen["ts"].array.size == 1:
        raise FileError(
            f"`{candidates['ts'][0].label}` is one number, and the times of all the samples are "
            "needed. For a step Ts and N samples, save `ts = (0:N-1) * Ts`."
        )
    _look_for_strays(variables, home, [name for name in LAYOUT if name not in chosen])
    _warn_if_discrete(near, chosen["A"].array)
    # MATLAB writes a matrix that is left out as [].
    return {name: one for name, one in chosen.items() if one.array.size or name in REQUIRED}
