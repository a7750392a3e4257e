"""Turns settings into the objects and plain arguments that the lower layers take."""

import copy
import inspect
from collections.abc import Sequence
from functools import partial

import numpy as np

from distopt.arrays import Floats, whole_steps
from distopt.config.references import call, resolve
from distopt.config.schema import TRIAL_FRAMES, ClustersSection, Config
from distopt.control.apparatus import Apparatus
from distopt.control.ascent import Method
from distopt.control.limits import Limits
from distopt.control.objective import Magnitude, Stability, Term, final_yield
from distopt.control.policy import Observer
from distopt.control.protocol import Protocol
from distopt.control.search import Search
from distopt.errors import InputError, suggest, users_code
from distopt.interpolation.domain import Domain
from distopt.markov.labels import FAILURES, Label, as_label
from distopt.markov.model import Model, Restricted, check_derivatives
from distopt.markov.states import StateMap
from distopt.systems.adapter import HoomdSystem
from distopt.systems.base import Segment, Stream, System
from distopt.systems.beginnings import check_start
from distopt.systems.bonds import Bond, BondRule
from distopt.systems.jobs import Job
from distopt.systems.markov import MarkovSystem

SYSTEMS = {
    "chain": "distopt.systems.chain.system:Chain",
    "cones": "distopt.systems.cones.system:Cones",
}
FIRST_SHARE = 0.2  # of the budget, for the first round
USUAL_TRAJECTORIES = 128  # at a node, or for each parameter, if the budget is no limit
MODELS = {"chain": "distopt.systems.chain.rates:semi_analytic_model"}
STATES = {"labels": "distopt.markov.labels:as_label", "sizes": "distopt.markov.labels:first_number"}
_SEGMENT_LAGS = 100
_FRAMES_PER_LAG = 5
_MAX_BATCHES = 1_000_000


def bounds(config: Config) -> Domain:
    controls = config.controls
    lower, upper = np.array([p.bounds for p in controls.values()], float).T
    # Imported data may hold a parameter constant, which then has no extent.
    scale = [p.coordinate(p.scale) if p.scale else p.extent or 1.0 for p in controls.values()]
    log = np.array([bool(p.log) for p in controls.values()])
    return Domain(tuple(controls), lower, upper, np.array(scale), log=log)


def apparatus(config: Config) -> Apparatus | None:
    """The config's `Apparatus`, or None if no parameter has a response time or a constant error."""
    own = np.array([(p.response_time or 0, p.offset or 0) for p in config.controls.values()], float)
    return Apparatus(bounds(config), own[:, 0], own[:, 1]) if own.any() else None


def span(config: Config, name: str) -> tuple[float, float]:
    """A parameter's lower and upper bound. For a fixed parameter, both are its value."""
    return config.parameters[name].bounds or (config.fixed[name], config.fixed[name])


def intervals(config: Config) -> int:
    return whole_steps(config.goal.duration, config.model.lag, "goal.duration", "model.lag")


def batch_slices(count: int, config: Config, system: System) -> list[slice]:
    """Splits replicas into batches of nearly equal size, whatever the number of samplers."""
    batches = -(-count // (config.sampling.batch or system.batch_size))
    if batches > _MAX_BATCHES:
        raise InputError(
            f"{count:,} replicas would run in {batches:,} batches, of {_MAX_BATCHES:,} at most. "
            "Ask for fewer, or raise sampling.batch."
        )
    return [slice(i * count // batches, (i + 1) * count // batches) for i in range(batches)]


def segment_frames(config: Config, frame_time: float) -> int:
    """The most frames that are simulated, and stored, in one piece."""
    lag = config.model.lag
    length = config.sampling.segment
    lags = whole_steps(length, lag, "sampling.segment", "model.lag") if length else _SEGMENT_LAGS
    return max(1, round(lags * lag / frame_time))


def complete(config: Config, names: Sequence[str], values: Floats) -> Floats:
    """Adds columns for the fixed parameters to `values`, which has one for each controlled one.

    The columns of the result are in the order of `names`.
    """
    columns = {**config.fixed, **dict(zip(config.controls, values.T, strict=True))}
    return np.column_stack([np.broadcast_to(columns[name], len(values)) for name in names])


def frame_time(config: Config, system: System) -> float:
    """The time between the frames of a new run."""
    return config.sampling.frame_time or system.frame_time or config.model.lag / _FRAMES_PER_LAG


def trial_frame_time(config: Config, system: System) -> float:
    """The time between the frames of runs that are to propose a lag."""
    usual = system.frame_time or config.goal.duration / TRIAL_FRAMES
    return min(usual, config.sampling.frame_time or usual)


def node_trajectories(config: Config, nodes: int) -> int:
    """How many trajectories to simulate at each node.

    Unless the config sets it, that is what the first round's share of the budget affords for this
    many `nodes`, up to a usual number.
    """
    affordable = FIRST_SHARE * config.budget_trajectories / nodes
    return config.sampling.trajectories or int(np.clip(affordable, 1, USUAL_TRAJECTORIES))


def trial(config: Config, system: System, stored_frame_time: float | None) -> Job:
    """A short test job: one frame of one batch of replicas, at the centre of the bounds.

    The replicas begin at the system's own start.
    """
    centre = np.array([[np.mean(span(config, name)) for name in system.parameters]])
    segment = Segment(centre, stored_frame_time or frame_time(config, system), Stream(0, "trial"))
    most = config.sampling.batch or system.batch_size
    return Job(min(most, node_trajectories(config, 8)), None, segment)


def system(config: Config) -> System:
    """The config's system, unchecked. A model given as the system is simulated as it stands."""
    if config.system is None:
        raise InputError("This config names no system, so nothing can be simulated. Add [system].")
    made = resolve(config, "system.name", config.system.name, SYSTEMS)
    options = config.system.model_extra or {}
    if callable(made):
        made = call(made, "system", options)
    elif options:
        raise InputError(f"system.{next(iter(options))} does nothing: the system is already built.")
    made = MarkovSystem(made) if isinstance(made, Model) else made
    if not isinstance(made, System):
        raise InputError(f"system.name gave a {type(made).__name__}, not a distopt.System.")
    _check_names(config, made, "system")
    made = _labelled(made, config.clusters)
    if "values" in made._start_arguments():
        made = copy.copy(made)
        made._usual_values = {name: float(np.mean(span(config, name))) for name in made.parameters}
    return made


def bond_rule(section: ClustersSection) -> BondRule:
    bonds = tuple(Bond(bond.sites[0], bond.sites[1], bond.within) for bond in section.bonds)
    return BondRule(
        bonds,
        tuple(section.composition),
        section.count_bonds,
        section.largest,
        bool(section.molecules),
        bool(section.count_pairs),
    )


def _labelled(made: System, section: ClustersSection | None) -> System:
    """The system, with the config's bond rule if it has no labels of its own."""
    name = type(made).__name__
    base = HoomdSystem if isinstance(made, HoomdSystem) else System
    methods = ("state", "label") if base is HoomdSystem else ("label",)
    own = [m for m in methods if getattr(getattr(made, m), "__func__", 0) is not getattr(base, m)]
    if own and section:
        raise InputError(
            f"{name} has a method `{own[0]}`, and the config has [clusters]. Both would label the "
            "frames, so remove one."
        )
    if own:
        return made
    if not section:
        raise InputError(
            f"{name} has no labels. Write its method `{methods[0]}`, or give the config a bond "
            "rule under [clusters]."
        )
    if type(made).frame is System.frame:
        raise InputError(f"[clusters] needs frames to label, but {name} has no method `frame`.")
    made = copy.copy(made)
    made._bond_rule = bond_rule(section)
    return made


def runnable(made: System, config: Config, begun_with: str = "") -> System:
    """The config's system, once it has confirmed that it can run here.

    `begun_with` describes the system that a run has simulated with so far, whose engine is kept.
    """
    box = bounds(config)
    if begun_with:
        made = made.choose_engine("cpu", begun_with)
    batch_slices(config.replicas or 1, config, made)  # fails now, not at the end
    with users_code("The system's own check"):
        made.check(*complete(config, made.parameters, np.array([box.lower, box.upper])))
    check_start(made, config.goal.concentration_factor, _changing(config))
    for key, count in (
        ("sampling", config.sampling.gsd),
        ("verification", config.verification.gsd),
    ):
        if count and type(made).frame is System.frame:
            raise InputError(
                f"{key}.gsd is {count}, but {type(made).__name__} has no method `frame` to make "
                "GSD frames. Write one, or remove the key."
            )
    return made


def _changing(config: Config) -> dict[str, tuple[float, float]]:
    """The bounds of the parameters that may change within a trajectory."""
    return {name: span(config, name) for name in config.controls if name not in config.design}


def protocol(config: Config, values: Floats) -> Protocol:
    """The protocol that holds each row of the controlled parameters' `values` for one lag."""
    return Protocol(tuple(config.controls), config.model.lag, values, config.fixed)


def state_map(config: Config, system: System | None) -> StateMap:
    """The map from labels to states, by the system's `coarsen` and `targets` and `model.states`."""
    name = config.model.states
    redefine = resolve(config, "model.states", name, STATES) if name else None
    if name and not callable(redefine):
        raise InputError(
            f"model.states gave a {type(redefine).__name__}. Name a function that takes a label "
            "and returns its state."
        )
    return (
        StateMap(system.coarsen, system.targets, redefine)
        if system
        else StateMap(redefine=redefine)
    )


def observer(config: Config, name: str | None) -> Observer | None:
    """The function with this `name`, if any, which gives what feedback observes of a label."""
    if not name:
        return None
    function = resolve(config, "feedback.observe", name)
    if not callable(function):
        raise InputError(
            f"feedback.observe gave a {type(function).__name__}. Name a function that takes a "
            "label and returns what can be observed of it."
        )
    return partial(_observed, function)


def _observed(function: Observer, label: Label) -> Label:
    with users_code("feedback.observe"):
        return label if label in FAILURES else as_label(function(label))


def observed_every(config: Config) -> int:
    """The number of lags from one observation of a feedback policy to the next."""
    every = config.feedback.every
    return whole_steps(every, config.model.lag, "feedback.every", "model.lag") if every else 1


def sees_less(config: Config) -> bool:
    """Whether a feedback policy observes less than the whole state after every lag."""
    return observed_every(config) > 1 or bool(config.feedback.observe)


def model(config: Config) -> Model:
    """The model that the config names in place of sampling."""
    assert config.model.name
    made = resolve(config, "model.name", config.model.name, MODELS)
    if callable(made):
        offered = {"lag": lambda: config.model.lag, "system": lambda: system(config)}
        wanted = inspect.signature(made).parameters
        options = {name: get() for name, get in offered.items() if name in wanted}
        made = call(made, "model.options", {**config.model.options, **options})
    if not isinstance(made, Model):
        raise InputError(f"model.name gave a {type(made).__name__}, not a distopt.Model.")
    _check_names(config, made, "model")
    if not np.isclose(made.lag, config.model.lag, rtol=1e-9, atol=0):
        raise InputError(
            f"model.lag is {config.model.lag:g}, but the model's own lag is {made.lag:g}. "
            "Make them equal."
        )
    if len(set(made.states)) < len(made.states):
        raise InputError("The model lists a state twice. Give each state its own label.")
    box = bounds(config)
    restricted = Restricted(made, box.names, config.fixed)
    with users_code("The model"):
        for share in (0.31, 0.67):
            point = box.between(box.lower, box.upper, np.array(share))
            check_derivatives(restricted, point, box.extent * box.slopes(point))
    return restricted


def limits(config: Config, count: int, constant: bool = False) -> Limits:
    """The config's fixed values and rate limits, for a protocol of `count` intervals.

    With `constant`, they are for the constant protocol that serves as a comparison. That is bound
    only by the holds that it can obey.
    """
    lag = config.model.lag
    controls = config.controls
    pinned = np.full((count, len(controls)), np.nan)
    for column, (name, parameter) in zip(pinned.T, controls.items(), strict=True):
        spans = [
            ("hold", _span(name, h.since, h.until, lag, count), h.value) for h in parameter.hold
        ]
        if constant:
            spans = spans if len({value for *_, value in spans}) == 1 else []
        else:
            ends = (
                ("start", slice(0, 1), parameter.start),
                ("end", slice(count - 1, count), parameter.end),
            )
            spans += [(key, span, value) for key, span, value in ends if value is not None]
        for key, span, value in spans:
            for row in np.flatnonzero(abs(column[span] - value) > 0) + span.start:
                raise InputError(
                    f"parameters.{name}.{key} asks for {value:g} at time {row * lag:g}, where "
                    f"{name} is already fixed at {column[row]:g}. Change one of them."
                )
            column[span] = value
    steps = np.where(constant, np.inf, step_limits(config))
    return Limits(pinned, np.tile(steps[0], (count - 1, 1)), np.tile(steps[1], (count - 1, 1)))


def step_limits(config: Config) -> Floats:
    """The most that each parameter may rise in a lag, and the most that it may fall."""
    rates = np.array([(p.max_rise, p.max_fall) for p in config.controls.values()], float).T
    rates[:, [name in config.design for name in config.controls]] = 0
    return np.where(np.isnan(rates), np.inf, rates * config.model.lag)


def own_terms(config: Config) -> list[Term]:
    return [resolve(config, "optimizer.terms", name) for name in config.optimizer.terms]


def terms(config: Config) -> tuple[Term, ...]:
    found: list[Term] = [final_yield, *own_terms(config)]
    if config.optimizer.stability:
        times, weights = zip(*config.optimizer.stability, strict=True)
        found.append(Stability(times, weights))
    for name, parameter in config.controls.items():
        if parameter.magnitude_penalty:
            found.append(Magnitude(name, parameter.magnitude_penalty))
    return tuple(found)


def search(config: Config, usual_finalists: int) -> Search:
    settings = config.optimizer
    return Search(
        method=Method(settings.method, settings.step, settings.tolerance, settings.max_iterations),
        starts=settings.starts,
        finalists=settings.finalists or usual_finalists,
        families=settings.families,
        restarts=settings.restarts,
        noise=settings.noise,
        noise_size=settings.noise_size,
        seed=config.seed,
    )


def guess(config: Config, count: int) -> Floats | None:
    """The user's initial guess for a protocol of `count` intervals, or None if there is none.

    Each parameter's `guess` lists the values of equally long stages.
    """
    if all(parameter.guess is None for parameter in config.controls.values()):
        return None
    stages = [p.guess or [np.mean(p.initial or p.bounds or ())] for p in config.controls.values()]
    return np.column_stack([np.array(s)[np.arange(count) * len(s) // count] for s in stages])


def _span(name: str, since: float, until: float | None, lag: float, count: int) -> slice:
    key = f"parameters.{name}.hold"
    first = whole_steps(abs(since), lag, f"{key}.since", "model.lag") if since else 0
    first = count - first if since < 0 else first
    last = whole_steps(until, lag, f"{key}.until", "model.lag") if until else count
    if not 0 <= first < last <= count:
        raise InputError(
            f"{key} runs from {first * lag:g} to {last * lag:g}, which is no span of time within "
            f"the duration ({count * lag:g}). Change `since` or `until`."
        )
    return slice(first, last)


def _check_names(config: Config, made: System | Model, kind: str) -> None:
    for attribute in ("parameters", "states", "lag") if kind == "model" else ("parameters",):
        if not hasattr(made, attribute):
            raise InputError(f"{type(made).__name__} must set `{attribute}`.")
    for name in config.parameters:
        if name not in made.parameters:
            raise InputError(
                f"parameters.{name}: the {kind} has no such parameter. "
                f"{suggest(name, made.parameters)}"
            )
    for name in made.parameters:
        if name not in config.parameters:
            raise InputError(
                f"The {kind} has the parameter {name}. Add [parameters.{name}], with `bounds` to "
                "control it or a fixed `value`."
            )
