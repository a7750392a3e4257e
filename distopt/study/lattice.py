"""Where nodes go: the first ones, and those that extend the feasibility set."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from distopt.arrays import Flags, Floats, tidy_time
from distopt.config import build
from distopt.config.schema import DEFAULT_NODES, MAX_NODES, Config, NodeGroup, Parameter
from distopt.data.rounds import History
from distopt.errors import InputError
from distopt.interpolation.domain import Domain, lattice
from distopt.interpolation.feasible import (
    MOST_TRIANGULATED,
    FeasibilitySet,
    Triangulation,
    feasibility_set,
)
from distopt.interpolation.simplices import longest_edges
from distopt.study.variants import estimator_of

_TOO_CLOSE = 0.05  # of the spacing; nearer nodes would only make the kernel matrix singular
_INNER_GAP = 0.2  # of the spacing, between a node inside the set and any other
_EDGE_ROOM = 1.25  # a simplex's edge may be this many times a cell's diagonal


@dataclass(frozen=True)
class Lattice:
    """The grid in parameter space on which nodes are placed. Its values on one axis are "ticks".

    Attributes:
        ticks: Each parameter's. They pass through its bounds and the ends of its initial range,
            and their coordinates are at most its `spacing` apart.
        first_ticks: Those of the box that a campaign begins in. Empty if it has none.
        cell: The spacing, but at most a quarter of the bounds. Runs along protocols go by it.
        max_edge: The longest edge of a simplex in the feasibility set, in scaled units.
        margin: How near to the set's edge a protocol asks for more nodes, in scaled units.
        most_nodes: How many nodes the budget lets the run list.
    """

    bounds: Domain
    ticks: list[Floats]
    first_ticks: list[Floats]
    spacing: Floats
    cell: Floats
    max_edge: float
    margin: float
    most_nodes: int

    @classmethod
    def of(cls, config: Config, history: History | None = None) -> "Lattice":
        """The grid of possible nodes for a config.

        With a run's `history`, its simplices may be long enough to connect all that the run has
        covered.
        """
        bounds = build.bounds(config)
        sampling = config.sampling
        history = history or History()
        listed = listed_nodes(config)
        earlier = earlier_configs(history)
        ticks = []
        first_ticks = []
        steps = []
        for name, parameter in config.controls.items():
            ends = [end for each in earlier for end in build.span(each, name)]
            own, first, spacing = _axis(parameter, [point[name] for point, _ in listed], ends)
            ticks.append(own)
            first_ticks.append(first)
            steps.append(spacing)
        gridded = not listed or any(parameter.initial for parameter in config.controls.values())
        return cls(
            bounds=bounds,
            ticks=ticks,
            first_ticks=first_ticks if gridded and not history.imported else [],
            spacing=np.array(steps),
            cell=cells(config),
            max_edge=sampling.max_edge or _max_edge([config, *earlier], history, bounds),
            margin=sampling.margin or 0.2 * float((steps / bounds.scale).min()),
            most_nodes=_most_nodes(config, history),
        )

    @property
    def first_box(self) -> Domain:
        """The box in parameter space that a campaign's first round samples."""
        lower, upper = np.transpose([ticks[[0, -1]] for ticks in self.first_ticks])
        return replace(self.bounds, lower=lower, upper=upper)

    @property
    def first_grid(self) -> list[Floats]:
        """Each parameter's values in the first grid of nodes. Empty if there is no such grid."""
        varying = sum(len(ticks) > 1 for ticks in self.first_ticks)
        return [] if varying > MOST_TRIANGULATED else self.first_ticks

    def between_ticks(self, j: int) -> Floats:
        """The grid values of parameter `j`, together with the values halfway between them."""
        ticks = self.ticks[j]
        halves = (
            np.sqrt(ticks[1:] * ticks[:-1])
            if self.bounds.log[j]
            else ticks[1:] - np.diff(ticks) / 2
        )
        return np.sort(np.concatenate([ticks, halves]))

    def landmarks(self, known: Floats, points: Floats) -> Floats:
        """The `points` to add as nodes so that each is near one, as far as the budget allows."""
        chosen = landmarks(self.bounds, known, points, self.max_edge / 2)
        return points[chosen[: max(0, self.most_nodes - len(known))]]

    def cover(self, nodes: Floats) -> FeasibilitySet:
        return feasibility_set(nodes, self.bounds, self.max_edge)

    def uncovered(self, ticks: Sequence[Floats], nodes: Floats) -> Floats:
        """The grid points that the `nodes` do not cover yet.

        `ticks` has each parameter's grid values.
        """
        points = lattice(list(ticks))
        if not len(nodes):
            return points
        covered = np.array([self.coincide(nodes, point).any() for point in points])
        with suppress(InputError):  # the nodes cover no region
            covered |= self.cover(nodes).contains(points)
        return points[~covered]

    def coincide(self, nodes: Floats, point: Floats) -> Flags:
        """Which of the `nodes` are so close to a point that it needs no node of its own."""
        return abs(self.cells(nodes, point)).max(axis=1) <= _TOO_CLOSE

    def cells(self, points: Floats, others: Floats) -> Floats:
        """The differences `points - others` in parameter space, in units of the node spacing."""
        return (self.bounds.coordinates(points) - self.bounds.coordinates(others)) / self.spacing

    def near_edge(self, domain: Domain, points: Floats) -> Floats:
        return points[domain.edge_distance(points) < self.margin]

    def beyond(
        self, domain: FeasibilitySet, points: Floats, slopes: Floats | None = None, least: float = 0
    ) -> list[Floats]:
        """The new nodes that would extend the feasibility set where `points` come near its edge.

        Each array has the missing corners of one uncovered grid cell. With the yield's `slopes` at
        the points, a cell's worth is the gain to first order from moving them across it. The cells
        come best first, and those worth under `least` are left out.
        """
        directions = lattice([np.array([-1.0, 0, 1]) * varies for varies in domain.varying])
        reach = 1.001 * self.margin * self.bounds.scale
        votes: defaultdict[tuple[int, ...], float] = defaultdict(float)
        for n in np.flatnonzero(domain.edge_distance(points) < self.margin):
            probes = self.bounds.project(self.bounds.moved(points[n], reach * directions))
            for cell in {self._cell(probe) for probe in probes[~domain.contains(probes)]}:
                spans = np.array(
                    [ticks[i : i + 2] for ticks, i in zip(self.ticks, cell, strict=True)]
                )
                moves = domain.coordinates(spans.T) - domain.coordinates(points[n])
                moves = moves * domain.slopes(points[n]) * domain.varying
                votes[cell] += 1 if slopes is None else (moves * slopes[n]).max(axis=0).sum()
        worthy = [cell for cell, gain in votes.items() if gain >= least or not least]
        nodes = domain.nodes
        cells = []
        for cell in sorted(worthy, key=lambda cell: (-round(votes[cell], 9), cell)):
            sides = [
                ticks[i : i + 2] if varies else np.array([held])
                for ticks, i, varies, held in zip(
                    self.ticks, cell, domain.varying, domain.lower, strict=True
                )
            ]
            corners = lattice(sides)
            if missing := [corner for corner in corners if not self.coincide(nodes, corner).any()]:
                cells.append(np.array(missing))
                nodes = np.concatenate([nodes, cells[-1]])
        return cells

    def apart(self, nodes: Floats, points: Floats, errors: Floats, most: int) -> list[Floats]:
        """Chooses up to `most` of the `points` as new nodes, none close to another node.

        `errors` has one value for each point. The points around which they add up most come first.
        """
        close = abs(self.cells(points[:, None], points)).max(axis=2) < _INNER_GAP
        totals = abs(close @ errors)
        chosen: list[np.integer] = []
        for n in np.argsort(-totals.round(9), kind="stable"):
            gaps = abs(self.cells(np.concatenate([nodes, points[chosen]]), points[n]))
            if gaps.max(axis=1).min() >= _INNER_GAP and totals[n] >= totals.max() / 3:
                chosen.append(n)
        return list(points[chosen[:most]])

    def _cell(self, point: Floats) -> tuple[int, ...]:
        # A point on a tick goes the same way in any unit.
        nudged = point + 1e-9 * self.spacing * self.bounds.slopes(point)
        return tuple(
            int(np.searchsorted(ticks[1:-1], value))
            for ticks, value in zip(self.ticks, nudged, strict=True)
        )


def listed_nodes(config: Config) -> list[tuple[dict[str, float], NodeGroup]]:
    """The points of `sampling.nodes` within the bounds, each with its sampling settings."""
    bounds = build.bounds(config)
    return [
        (bounds.named(point), group)
        for group in config.sampling.nodes
        for point in lattice([np.array(group.at[name]) for name in bounds.names])
        if bounds.contains(point[None])[0]
    ]


def earlier_configs(history: History) -> list[Config]:
    """The different configs that a run has sampled under, oldest first."""
    distinct = {repr(plan.config): plan.config for plan in history.plans if not plan.imported}
    return [Config.model_validate(settings) for settings in distinct.values() if settings]


def spacings(config: Config) -> dict[str, float]:
    """Each controlled parameter's node spacing, set or default; logarithmic if it has `log`."""
    listed = [point for point, _ in listed_nodes(config)]
    return {name: _axis(p, [at[name] for at in listed])[2] for name, p in config.controls.items()}


def cells(config: Config) -> Floats:
    bounds = build.bounds(config)
    return np.minimum([*spacings(config).values()], np.maximum(bounds.scale, bounds.extent) / 4)


def landmarks(bounds: Domain, known: Floats, points: Floats, gap: float) -> list[int]:
    """The indices of the `points` to add to the `known` nodes, so that the nodes cover all points.

    The nodes then reach as far along each parameter, and leave no point farther than `gap` scaled
    units.
    """
    scaled = bounds.to_unit(points).round(9)
    old = bounds.to_unit(known).round(9)
    distances = KDTree(old).query(scaled)[0]
    chosen = list[int]()
    sides = np.hstack([scaled, -scaled])
    ends = sides.max(axis=0, initial=-np.inf)
    reached = np.hstack([old, -old]).max(axis=0, initial=-np.inf)
    while len(points):
        lacking = ends > reached
        outermost = (sides[:, lacking] == ends[lacking]).any(axis=1)
        if not outermost.any() and distances.max() <= gap:
            break
        chosen.append(int(np.where(outermost | ~lacking.any(), distances, -1).round(9).argmax()))
        reached = np.maximum(reached, sides[chosen[-1]])
        distances = np.minimum(distances, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
    return chosen


def connecting_edge(points: Floats, bounds: Domain) -> float:
    """The least limit on a simplex's edge that joins the `points` into one feasibility set."""
    if len(points) == 1:
        return 0.0
    both = np.vstack([points, bounds.lower, bounds.upper])
    wide = replace(bounds, lower=both.min(axis=0), upper=both.max(axis=0))
    hull = feasibility_set(points, wide, math.inf)
    scaled = hull.scaled(points)
    shortest = np.full(len(points), np.inf)
    bridge = float(minimum_spanning_tree(cdist(scaled, scaled)).max())
    if not isinstance(hull, Triangulation):
        return bridge / 2
    np.minimum.at(shortest, hull.simplices, longest_edges(scaled, hull.simplices)[:, None])
    bridge *= math.sqrt(scaled.shape[1])
    return float(max(shortest[np.isfinite(shortest)].max(), bridge))


def _max_edge(configs: Sequence[Config], history: History, bounds: Domain) -> float:
    """The longest edge allowed in the feasibility set's triangulation, in scaled units.

    It is long enough to span these configs' grid cells and to connect all imported nodes.
    """
    diagonals = []
    logs = _logs(configs[0])
    # A cell of other coordinates would span gaps that no data cover.
    for config in (config for config in configs if _logs(config) == logs):
        cell = spacings(config)
        if history.imported:  # there, a parameter without a spacing has one value at all nodes
            controls = config.controls.items()
            cell = {name: p.coordinate(p.spacing) if p.spacing else 0 for name, p in controls}
        sides = [cell.get(name, 0) for name in bounds.names] / bounds.scale
        diagonals.append(float(np.linalg.norm(sides)))
    for plan in history.plans:
        if plan.imported and plan.nodes:
            so_far = history.until(plan.round)
            points = so_far.points(bounds.names)
            diagonals.append(connecting_edge(points, bounds))
            if estimator_of(configs[0]).needs_constant_runs and (own := so_far.constant_nodes()):
                diagonals.append(connecting_edge(points[own], bounds))
    return tidy_time(_EDGE_ROOM * max(diagonals))


def _most_nodes(config: Config, history: History) -> int:
    """How many nodes a run may list.

    Imported nodes come on top of the default budget, which binds up to three parameters.
    """
    if config.budget.nodes:
        return config.budget.nodes
    imported = sum(node.reason == "imported" for node in history.nodes)
    if len(config.controls) >= MOST_TRIANGULATED:
        return MAX_NODES
    return min(DEFAULT_NODES + imported, MAX_NODES)


def _logs(config: Config) -> set[str]:
    return {name for name, parameter in config.controls.items() if parameter.log}


def _axis(
    parameter: Parameter, listed: Sequence[float], earlier_bounds: Sequence[float] = ()
) -> tuple[Floats, Floats, float]:
    """A parameter's grid values over its bounds, those for the first round, and their spacing."""
    assert parameter.bounds
    (lower, upper) = parameter.bounds
    coordinate = parameter.coordinate
    # Bounds that were narrowed later may have cut into the initial range, or left it behind.
    initial = parameter.initial
    if initial and initial[0] <= upper and initial[1] >= lower:
        low = max(initial[0], lower)
        high = min(initial[1], upper)
        default = (coordinate(high) - coordinate(low)) / 2
    elif listed:
        low = min(listed)
        high = max(listed)
        default = float(np.diff([*map(coordinate, np.unique(listed))]).max(initial=0))
    else:
        low = lower
        high = upper
        default = 0
    given = parameter.spacing and coordinate(parameter.spacing)
    spacing = float(given or default or parameter.extent / 4 or 1)
    # Every protocol must pass through the fixed values, so the first grid reaches them.
    fixed = [parameter.start, parameter.end, *(hold.value for hold in parameter.hold)]
    needed = [low, high, *(value for value in fixed if value is not None)]
    former = [value for value in earlier_bounds if lower < value < upper]
    anchors = sorted({lower, min(needed), low, high, max(needed), upper, *former})
    pieces = []
    for a, b in itertools.pairwise(anchors):
        count = math.ceil((coordinate(b) - coordinate(a)) / spacing - 1e-9) + 1
        pieces.append((np.geomspace if parameter.log else np.linspace)(a, b, count)[:-1])
    ticks = np.concatenate([*pieces, [upper]])
    return ticks, ticks[(ticks >= min(needed)) & (ticks <= max(needed))], spacing
