"""Which arrays stand for an `LTV`, a `Solution` and a `Certificate`.

Every name here is a part of the format, and is spelled out so that no change to a class can
move it. `docs/files.md` describes them. Format 2 only adds arrays to format 1, and each has a
default.
"""

import dataclasses
import json
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._analysis.account import Account, Asked
from .._analysis.certificate import Certificate, Extras
from .._analysis.solution import Details, Solution
from .._base.names import Names, Parts
from .._base.results import Cause, Status, as_result, statuses_of
from .._certificate.record import Ranges
from .._compiler.kernel import kernel
from .._ltv.findings import MOST_KINKS, Caveats, Fault, Finding, Fragility, Kinks
from .._ltv.ltv import LTV
from .._ltv.plant import Jumps, Plant, make_plant
from .._ltv.sizes import LAYOUT, Sizes
from .._numerics.piecewise import Piecewise
from .._program.source import decode, encode
from .._question.problem import Question
from .._question.sources import Box, Profile, Randomness
from .._riccati.signals import Signals
from .._search.driver import History
from .archive import Arrays
from .variables import FileError

Saved = LTV | Solution | Certificate
_STATS = ("num_steps", "num_evaluations", "num_riccati_steps")
_SIGNALS = ("ts", "w", "v", "de", "dx", "dd")
_HISTORY = ("multipliers", "value", "upper", "lower")
_PIECES = ("ts", "coefficients", "count")
_JUMPS = ("jumps.matrices", "jumps.doubt")
_CAVEATS = ("unchecked", "unexcited", "excess", "is_staircase")
_NOMINAL_ERRORS = ("state.errors", "output.errors")
_KINKS = ("times", "sources")
_WEIGHTS = ("running", "terminal", "forcing")
_ACCOUNT = ("parts", "worst", "time", "output", "limit", "misled")
_PROFILE = ("shares", "weights")
_RANGES = ("start", "end", "radius")


def _group(prefix: str, value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """The named fields of `value`, each as `prefix.name`."""
    return {} if value is None else {f"{prefix}.{name}": getattr(value, name) for name in names}


def _ungroup(arrays: Arrays, prefix: str, kind: Any, names: tuple[str, ...]) -> Any:
    """Those fields as a `kind` again; `None` if the file has none."""
    if f"{prefix}.{names[0]}" not in arrays:
        return None
    return kind(**{name: _device(arrays[f"{prefix}.{name}"]) for name in names})


def _device(array: Any) -> Any:
    return None if array is None else jax.device_put(array)


def _names(codes: Any, kind: Any = Status) -> np.ndarray:
    """Statuses and causes are stored by name, so that a release can add one anywhere."""
    return np.array([code.name for code in kind if code >= 0])[np.asarray(codes)]


def _statuses(names: np.ndarray, kind: Any = Status) -> Array:
    if unknown := set(names.ravel().tolist()) - set(kind.__members__):
        raise FileError(
            f"It holds the results {sorted(unknown)} of a newer release. Update trajrob_jax."
        )
    return _device(np.array([kind[name] for name in names.ravel()], np.int32).reshape(names.shape))


def _text(sources: Any) -> np.ndarray:
    rows = np.reshape(sources, (-1, sources.shape[-1]))
    return np.array([*map(decode, rows)], str).reshape(sources.shape[:-1])


def _sources(text: np.ndarray) -> Array:
    lines = encode(text.ravel().tolist())
    return _device(lines.reshape(*text.shape, lines.shape[1]))


def _of_finding(prefix: str, found: Finding) -> dict[str, Any]:
    return {
        f"{prefix}.result": _names(found.status),
        f"{prefix}.cause": _names(found.cause, Cause),
        f"{prefix}.time": found.time,
        f"{prefix}.source": _text(found.source),
    }


def _finding(arrays: Arrays, prefix: str) -> Finding:
    results = arrays[f"{prefix}.result"]
    causes = arrays.get(f"{prefix}.cause", np.full(results.shape, Cause.unspecified.name))
    time, source = _device(arrays[f"{prefix}.time"]), _sources(arrays[f"{prefix}.source"])
    return Finding(_statuses(results), _statuses(causes, Cause), time, source)


def _for_each(members: tuple[int, ...], record: Any) -> Any:
    return jax.tree.map(lambda x: _device(np.broadcast_to(x, members + x.shape)), record)


def _of_fault(fault: Fault) -> dict[str, Any]:
    return {
        **_of_finding("fault", fault.finding),
        "fault.matrix": np.array([*LAYOUT, ""])[np.asarray(fault.matrix)],
        **_group("fault", fault, ("defect", "aligned")),
        **_group("caveats", fault.caveats, _CAVEATS),
        "caveats.source": _text(fault.caveats.source),
    }


def _fault(arrays: Arrays) -> Fault:
    matrix = arrays["fault.matrix"]
    index = sum((i + 1) * (matrix == name) for i, name in enumerate(LAYOUT)) - 1
    caveats = _for_each(matrix.shape, Caveats.none())
    if "caveats.source" in arrays:
        with_source = partial(Caveats, source=_sources(arrays["caveats.source"]))
        caveats = _ungroup(arrays, "caveats", with_source, _CAVEATS)
    known = partial(
        Fault,
        **_finding(arrays, "fault")._asdict(),
        matrix=_device(np.asarray(index, np.int64)),
        caveats=caveats,
    )
    return _ungroup(arrays, "fault", known, ("defect", "aligned"))


def _of_fragility(fragile: Fragility) -> dict[str, Any]:
    """`fragile` has a flag for each initial state, that for d, and one that only format 1 sets."""
    last = np.stack([fragile.disturbance, np.zeros_like(fragile.disturbance)], axis=-1)
    return {
        "fragile": np.concatenate([fragile.initial, last], axis=-1),
        **_group("kinks", fragile.kinks, _KINKS),
        **_of_finding("fragile", fragile.findings),
    }


def _fragility(arrays: Arrays, t1: np.ndarray) -> Fragility:
    flags: Any = arrays["fragile"]
    initial, disturbance, at_the_end = flags[..., :-2], flags[..., -2], flags[..., -1]
    if "kinks.times" in arrays:
        kinks = _ungroup(arrays, "kinks", Kinks, _KINKS)
        return Fragility(initial, disturbance, kinks, _finding(arrays, "fragile"))
    # Format 1 has a kink at t1 at most, and one time and one line for all that it found.
    first = np.arange(MOST_KINKS) == 0
    kinks = Kinks(_device(t1[..., None] * first), at_the_end[..., None] * first.astype(np.int64))
    axis = disturbance.ndim
    told = jax.tree.map(lambda x: np.stack([x] * 3, axis), _finding(arrays, "fault"))
    failed = np.stack([initial.any(-1), disturbance, at_the_end], axis)
    told = told._replace(status=(failed * Status.not_differentiable).astype(np.int32))
    return Fragility(initial, disturbance, kinks, told)


def _of_ltv(ltv: LTV) -> dict[str, Any]:
    plant, starts = ltv._plant, np.asarray(ltv._plant.span_start)
    return {
        "sizes": [plant.sizes.x, plant.sizes.w, plant.sizes.d, plant.sizes.v, plant.sizes.e],
        "stiff": plant.stiff,
        "discrete": plant.discrete,
        "errors": plant.errors,
        "stops": starts == np.arange(starts.shape[-1]),
        "initial_v": plant.initial_v,
        **_of_fragility(plant.fragile),
        **_group("table", plant.table, _PIECES),
        **_group("state", ltv._state, _PIECES),
        **_group("output", ltv._output, _PIECES),
        **dict(zip(_NOMINAL_ERRORS, ltv._nominal_errors or (), strict=False)),
        **({} if plant.jumps is None else dict(zip(_JUMPS, plant.jumps, strict=True))),
        **_of_fault(plant.fault),
    }


@kernel
def _plant(parts: tuple[Any, ...], sizes: Sizes, stiff: bool, discrete: bool) -> Plant:
    """What a plant holds beyond these parts is worked out again, and is no part of the format."""
    table, errors, fault, stops, jumps, initial_v, fragile = parts
    plant = make_plant(
        table, errors, fault, sizes,
        stiff=stiff, discrete=discrete, stops=stops, jumps=jumps, initial_v=initial_v,
    )  # fmt: skip
    return dataclasses.replace(plant, fragile=fragile)


def _ltv(arrays: Arrays, stiff: bool) -> LTV:
    table, state, output = (
        _ungroup(arrays, name, Piecewise, _PIECES) for name in ("table", "state", "output")
    )
    stops = np.pad(arrays["stops"], [(0, 0)] * table.count.ndim + [(0, 1)])
    parts = (
        table, arrays["errors"], _fault(arrays), stops,
        Jumps(*(_device(arrays[name]) for name in _JUMPS)) if _JUMPS[0] in arrays else None,
        arrays["initial_v"], _fragility(arrays, arrays["table.ts"][..., -1]),
    )  # fmt: skip
    sizes, stiff = Sizes(*arrays["sizes"].tolist()), stiff or bool(arrays["stiff"])
    sizes.require_within_limits(stiff)

    def build(parts: tuple[Any, ...]) -> Plant:
        return _plant(parts, sizes, stiff, bool(arrays["discrete"]))

    for _ in table.count.shape:
        build = jax.vmap(build)
    errors: Any = tuple(_device(arrays[name]) for name in _NOMINAL_ERRORS if name in arrays)
    return LTV(build(_device(parts)), state, output, errors or None)


def _of_question(question: Question | None) -> dict[str, Any]:
    if question is None:
        return {}
    found = {"question.segments": question.segments, **_group("question", question, _WEIGHTS)}
    for name, extent in (("disturbance", question.disturbance), ("initial", question.initial)):
        if isinstance(extent, Box):
            found[f"question.{name}_box"] = extent.half_widths
        else:
            found[f"question.{name}"] = extent
    return found | {"question.noise": question.noise and question.noise.variances}


def _question(arrays: Arrays) -> Question | None:
    def extent(name: str) -> Any:
        if (sizes := arrays.get(f"question.{name}_box")) is None:
            return _device(arrays.get(f"question.{name}"))
        # Not by its constructor, which would refuse a batch.
        return jax.tree.map(lambda _: _device(sizes), Box(0.0))

    noise = None
    if (densities := arrays.get("question.noise")) is not None:
        noise = Randomness(_device(densities), tuple(range(densities.shape[-1])))
    known = partial(
        Question, blocks=(), disturbance=extent("disturbance"), initial=extent("initial"),
        segments=int(arrays.get("question.segments", 1)), noise=noise,
    )  # fmt: skip
    return _ungroup(arrays, "question", known, _WEIGHTS)


def _of_account(asked: Asked | None, account: Account | None) -> dict[str, Any]:
    if asked is None or account is None:
        return {}
    return {
        "asked.kind": asked.kind,
        "asked.relinearize": asked.relinearize,
        "asked.has_noise": asked.has_noise,
        "asked.names": asked.names and json.dumps(asked.names._asdict()),
        **_group("account", account, _ACCOUNT),
        **_group("profile", account.profile, _PROFILE),
    }


def _parts(listed: list[Any]) -> Parts:
    return tuple((name, tuple(shape)) for name, shape in listed)


def _account(arrays: Arrays) -> tuple[Asked | None, Account | None]:
    if "asked.kind" not in arrays:
        return None, None
    names = None
    if "asked.names" in arrays:
        listed = json.loads(str(arrays["asked.names"]))
        names = Names(
            tuple(listed["sources"]), _parts(listed["parameters"]), _parts(listed["outputs"])
        )
    flags = bool(arrays["asked.relinearize"]), bool(arrays.get("asked.has_noise", False))
    asked = Asked(str(arrays["asked.kind"]), names, *flags)  # type: ignore[arg-type]
    own = {name: _device(arrays.get(f"account.{name}")) for name in _ACCOUNT}
    return asked, Account(**own, profile=_ungroup(arrays, "profile", Profile, _PROFILE))


def _of_solution(solution: Solution) -> dict[str, Any]:
    details = solution._details
    return {
        "bound": solution.bound,
        "result": _names(statuses_of(solution.result)),
        "gap": details.gap,
        "multipliers": details.multipliers,
        "sensitivity": details.sensitivity,
        **{f"stats.{name}": solution.stats[name] for name in _STATS},
        **_group("signals", details.signals, _SIGNALS),
        **_group("history", details.history, _HISTORY),
        **_of_fault(details.fault),
        **_of_question(solution._question),
        **_of_account(solution._asked, details.account),
    }


def _solution(arrays: Arrays) -> Solution:
    asked, account = _account(arrays)
    details = Details(
        gap=_device(arrays["gap"]),
        multipliers=_device(arrays["multipliers"]),
        sensitivity=_device(arrays.get("sensitivity")),
        signals=_ungroup(arrays, "signals", Signals, _SIGNALS),
        history=_ungroup(arrays, "history", History, _HISTORY),
        fault=_fault(arrays),
        account=account,
    )
    result, stats = as_result(_statuses(arrays["result"])), _ungroup(arrays, "stats", dict, _STATS)
    return Solution(_device(arrays["bound"]), result, stats, details, _question(arrays), asked)


def _of_certificate(certificate: Certificate) -> dict[str, Any]:
    return {
        "bound": certificate.bound,
        "linear": certificate.linear,
        "result": _names(statuses_of(certificate.result)),
        "widths": certificate._widths,
        "horizon": certificate._horizon,
        "discrete": certificate._discrete,
        "outputs": certificate._outputs and json.dumps(certificate._outputs),
        **_of_fault(certificate._fault),
        "range.is_known": certificate._extras.is_known,
        **_group("range", certificate._extras.ranges, _RANGES),
        "blame": certificate._extras.blame,
    }


def _certificate(arrays: Arrays) -> Certificate:
    bound, linear, widths, horizon = (
        _device(arrays[x]) for x in ("bound", "linear", "widths", "horizon")
    )
    result = as_result(_statuses(arrays["result"]))
    outputs = _parts(json.loads(str(arrays["outputs"]))) if "outputs" in arrays else None
    blank: Any = jax.device_put(np.zeros(widths.shape))
    extras = Extras(
        _device(arrays.get("range.is_known", np.zeros(bound.shape, bool))),
        _ungroup(arrays, "range", Ranges, _RANGES) or Ranges(blank, blank, blank),
        _device(
            arrays.get(
                "blame", np.broadcast_to(encode(["", ""]), (*bound.shape, *encode(["", ""]).shape))
            )
        ),
    )
    return Certificate(
        bound,
        linear,
        result,
        widths,
        horizon,
        _fault(arrays),
        extras,
        bool(arrays["discrete"]),
        outputs,
    )


def as_arrays(thing: Saved) -> Arrays:
    found: dict[str, Any]
    if isinstance(thing, LTV):
        found = {"kind": "LTV", **_of_ltv(thing)}
    elif isinstance(thing, Solution):
        found = {"kind": "Solution", **_of_solution(thing)}
    else:
        found = {"kind": "Certificate", **_of_certificate(thing)}
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


def from_arrays(arrays: Arrays, stiff: bool) -> Saved:
    readers: Any = {
        "LTV": partial(_ltv, stiff=stiff),
        "Solution": _solution,
        "Certificate": _certificate,
    }
    if (kind := str(arrays["kind"])) not in readers:
        raise FileError(f"It holds a `{kind}`, which needs a newer release. Update trajrob_jax.")
    return readers[kind](arrays)
