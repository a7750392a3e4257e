"""The rules that tie a config's keys together."""

import math
from collections.abc import Mapping

from distopt.arrays import whole_steps
from distopt.config.references import ESTIMATORS, PLANNERS
from distopt.config.schema import MAX_NODES, Config, Parameter
from distopt.control.apparatus import MOST_OFFSETS
from distopt.errors import InputError, suggest

MAX_SAMPLED_PARAMETERS = 12
MAX_INTERVALS = 100_000
MAX_FRAMES = 10_000_000  # in one trajectory
MAX_FRAMES_AT_ONCE = 1_000_000_000  # at one node, or under one protocol
MAX_NUMBERS = 500_000_000  # in one array
LARGEST_VALUE = 1e100  # of a parameter; its square and its sums must stay finite
MAX_CELLS = 1000  # along one parameter


def check_config(config: Config) -> None:
    data_only = config.system is None and config.model.name is None
    if data_only and not (config.imported or config.clusters):
        raise InputError("The config names nothing to work on. Add system.name or model.name.")
    if config.goal.weights and not config.goal.target:
        raise InputError(
            "goal.target has no positive weight. Give one to the product that you want."
        )
    if not config.goal.target and not data_only:
        raise InputError("goal.target is missing. Add it; `distopt init chain` writes an example.")
    for name, parameter in config.parameters.items():
        _check_parameter(f"parameters.{name}", parameter, data_only)
    folded = ["time", *(name.strip().casefold() for name in config.parameters)]
    if len(set(folded)) < len(folded):
        raise InputError(
            "Parameters become table columns, so their names must differ from 'time' and from "
            f"each other in more than letter case. Rename one of {', '.join(config.parameters)}."
        )
    if config.budget.time and config.budget.trajectories:
        raise InputError("Both budget.time and budget.trajectories are set. Remove one of them.")
    if not config.controls:
        raise InputError("No parameter has bounds, so there is nothing to optimize. Add some.")
    if config.model.name is None and len(config.controls) > MAX_SAMPLED_PARAMETERS:
        raise InputError(
            f"{len(config.controls)} parameters have bounds, but sampling works for at most "
            f"{MAX_SAMPLED_PARAMETERS}. Give the others a fixed `value`."
        )
    for key, choice, built_in in (
        ("model.estimator", config.model.estimator, ESTIMATORS),
        ("sampling.along", config.sampling.along, PLANNERS),
    ):
        if choice is not None and choice not in built_in and ":" not in choice:
            raise InputError(f"{key} = {choice!r} is not known. {suggest(choice, built_in)}")
    if (count := sum(bool(p.offset) for p in config.controls.values())) > MOST_OFFSETS:
        raise InputError(
            f"{count} parameters have an offset, but the worst case is sought over at most "
            f"{MOST_OFFSETS}. Keep those that `distopt explain` shows to matter most."
        )
    for name, parameter in config.controls.items() if config.optimizer.shape else ():
        if (parameter.max_rise, parameter.max_fall) != (None, None):
            raise InputError(
                f"Cycles jump from step to step, so they cannot obey the rate limit of {name}. "
                "Give it a response_time instead, or remove optimizer.shape."
            )
    most = sum(weight for weight, _ in config.goal.parts.values() if weight > 0) or 1
    if (config.goal.reach or 0) >= most:
        raise InputError(f"goal.reach is {config.goal.reach:g}. Choose a yield below {most:g}.")
    lag = config.model.lag
    sampling = config.sampling
    if whole_steps(config.goal.duration, lag, "goal.duration", "model.lag") > MAX_INTERVALS:
        raise InputError(
            f"goal.duration is {config.goal.duration:g}, over {MAX_INTERVALS:,} times model.lag "
            f"({lag:g}). Shorten it, or lengthen the lag."
        )
    if sampling.frame_time:
        whole_steps(lag, sampling.frame_time, "model.lag", "sampling.frame_time")
    check_sizes(config, sampling.frame_time)
    if config.model.shape_range:
        _check_order("model.shape_range", config.model.shape_range)
    times = [time for time, _ in config.optimizer.stability]
    if times != sorted(set(times)):
        raise InputError(f"optimizer.stability has the times {times}. Put them in rising order.")
    for number, group in enumerate(sampling.nodes):
        key = f"sampling.nodes[{number}].at"
        for name in group.at.keys() - config.controls.keys():
            raise InputError(
                f"{key} names {name!r}, which is no parameter with bounds. "
                f"{suggest(name, config.controls)}"
            )
        for name in config.controls:
            if name not in group.at:
                raise InputError(f"{key} has no value for {name}. Add one.")
    if config.model.name and config.model.states:
        raise InputError(
            "model.states makes states of sampled labels, but model.name gives a model that has "
            "its own. Remove one of them."
        )


def check_first_nodes(config: Config) -> None:
    """Raises unless a new run's nodes lie within its bounds, which may be narrowed later."""
    for name, parameter in config.controls.items():
        _check_within(f"parameters.{name}.initial", list(parameter.initial or ()), parameter)
        for number, group in enumerate(config.sampling.nodes):
            _check_within(f"sampling.nodes[{number}].at.{name}", group.at[name], parameter)


def check_frames(key: str, frames: float) -> None:
    if frames > MAX_FRAMES_AT_ONCE:
        raise InputError(
            f"{key} asks for {frames:.3g} frames at once, of {MAX_FRAMES_AT_ONCE:,} at most. "
            "Ask for fewer or shorter trajectories, or fewer frames in each."
        )


def check_numbers(what: str, sizes: Mapping[str, int]) -> None:
    """Refuses an array whose axes have these `sizes`, if it would exhaust the memory."""
    if (count := math.prod(sizes.values())) > MAX_NUMBERS:
        factors = " times ".join(f"{size:,} {name}" for name, size in sizes.items())
        raise InputError(
            f"{what} would hold {factors}, which is {count:.3g} numbers, of {MAX_NUMBERS:,} at "
            "most. Lower one of these. A longer model.lag makes fewer intervals."
        )


def check_sizes(config: Config, frame_time: float | None) -> None:
    """Refuses at once what would exhaust the memory or never end.

    Until the `frame_time` is known, this goes by the lag, which is the longest that it can be.
    """
    sampling = config.sampling
    duration = config.goal.duration
    unit = "the frame time" if frame_time else "model.lag"
    step = frame_time or config.model.lag
    whole = sampling.length or duration
    protocol = {"intervals": round(duration / config.model.lag), "parameters": len(config.controls)}
    check_numbers("The search", {"optimizer.starts": config.optimizer.starts, **protocol})
    check_numbers("The refits", {"model.resamples": config.model.resamples, **protocol})
    if (listed := sum(math.prod(map(len, g.at.values())) for g in sampling.nodes)) > 10 * MAX_NODES:
        raise InputError(
            f"sampling.nodes lists {listed:,} points, one for each combination of values. "
            f"A run holds {MAX_NODES:,} nodes. List fewer."
        )
    lengths = {"goal.duration": duration, "sampling.length": sampling.length}
    lengths["sampling.restart_length"] = sampling.restart_length
    runs = {"sampling.trajectories": (sampling.trajectories or 1) * whole / step}
    runs["sampling.trial"] = (sampling.trial or 0) * duration / step
    for key in ("replicas", "constant_replicas"):
        count = getattr(config.verification, key) or 0
        runs[f"verification.{key}"] = count * duration / config.model.lag
    for number, group in enumerate(sampling.nodes):
        lengths[f"sampling.nodes[{number}].length"] = group.length
        count = group.trajectories or sampling.trajectories or 1
        runs[f"sampling.nodes[{number}]"] = count * (group.length or whole) / step
    for key, length in lengths.items():
        if length and length / step > MAX_FRAMES:
            raise InputError(
                f"{key} is {length:g} and {unit} is {step:g}, which makes {length / step:.3g} "
                f"frames. A trajectory may have {MAX_FRAMES:,}. Change one of the two."
            )
    for key, frames in runs.items() if config.system else ():
        check_frames(key, frames)


def _check_parameter(key: str, parameter: Parameter, data_only: bool) -> None:
    if (parameter.value is None) == (parameter.bounds is None):
        raise InputError(f"{key} needs either `bounds`, to be controlled, or a fixed `value`.")
    if parameter.bounds is None:
        for name in parameter.model_dump(exclude_defaults=True).keys() - {"value"}:
            raise InputError(
                f"{key} has a fixed value, so {name} does nothing. Remove one of them."
            )
        return
    _check_order(f"{key}.bounds", parameter.bounds)
    if max(map(abs, parameter.bounds)) > LARGEST_VALUE:
        raise InputError(
            f"{key}.bounds = {list(parameter.bounds)} is too wide to compute with. Give the range "
            f"that makes physical sense, within ±{LARGEST_VALUE:g}."
        )
    if parameter.bounds[0] == parameter.bounds[1] and not data_only:
        raise InputError(
            f"{key}.bounds = {list(parameter.bounds)} leaves no room. "
            f"To fix the parameter, write value = {parameter.bounds[0]:g} instead."
        )
    if parameter.offset and 2 * parameter.offset > parameter.bounds[1] - parameter.bounds[0] > 0:
        raise InputError(
            f"{key}.offset is {parameter.offset:g} either way, which the bounds "
            f"{list(parameter.bounds)} have no room for. Give it in the parameter's own unit."
        )
    for name in ("max_rise", "max_fall", "response_time") if parameter.constant else ():
        if getattr(parameter, name) is not None:
            raise InputError(f"{key} is constant, so {name} does nothing. Remove one of them.")
    fixed = {parameter.start, parameter.end, *(hold.value for hold in parameter.hold)} - {None}
    if parameter.constant and len(fixed) > 1:
        raise InputError(f"{key} is constant, so it cannot be fixed at several values. Keep one.")
    if parameter.initial:
        _check_order(f"{key}.initial", parameter.initial)
    if parameter.log:
        _check_log(key, parameter)
    if parameter.spacing and parameter.coordinate(parameter.spacing) < parameter.extent / MAX_CELLS:
        raise InputError(
            f"{key}.spacing = {parameter.spacing:g} cuts the bounds into over {MAX_CELLS:,} "
            "parts. Raise it, or narrow the bounds."
        )
    for name, values in (
        ("guess", parameter.guess or []),
        ("start", [] if parameter.start is None else [parameter.start]),
        ("end", [] if parameter.end is None else [parameter.end]),
        ("hold", [hold.value for hold in parameter.hold]),
    ):
        _check_within(f"{key}.{name}", list(values), parameter)


def _check_log(key: str, parameter: Parameter) -> None:
    assert parameter.bounds
    if parameter.bounds[0] <= 0:
        raise InputError(
            f"{key}.log is true, but its bounds begin at {parameter.bounds[0]:g}, which has no "
            "logarithm. Raise that bound above zero, or remove `log`."
        )
    for name, factor in (("scale", parameter.scale), ("spacing", parameter.spacing)):
        if factor and factor <= 1:
            raise InputError(
                f"{key}.{name} is {factor:g}, but with `log` it is a factor, such as 10 for a "
                "decade. Give one above 1, or remove the key."
            )


def _check_order(key: str, pair: tuple[float, float]) -> None:
    if pair[0] > pair[1]:
        raise InputError(f"{key} = {list(pair)} is reversed. Write {sorted(pair)}.")


def _check_within(key: str, values: list[float], parameter: Parameter) -> None:
    assert parameter.bounds
    for value in values:
        if not parameter.bounds[0] <= value <= parameter.bounds[1]:
            raise InputError(
                f"{key} has the value {value:g}, outside the bounds {list(parameter.bounds)}. "
                "Move it inside, or widen the bounds."
            )
