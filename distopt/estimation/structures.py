"""The usual kind of data, in which each trajectory follows one structure."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from distopt.arrays import Integers
from distopt.control.objective import Path
from distopt.data.yields import Yield
from distopt.errors import InputError
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.forecasts import Folds
from distopt.estimation.lag_proposal import candidate_lags, plateau_lag
from distopt.estimation.missing_frames import completed
from distopt.estimation.proportions import Product, measured_yield
from distopt.estimation.refinement import states_to_refine, states_with_memory
from distopt.estimation.sampled_fit import SampledFit
from distopt.markov.labels import BLOWN_UP, UNASSIGNED, Label, as_label, label_text
from distopt.markov.local import LocalModels
from distopt.markov.states import StateMap
from distopt.markov.trajectories import Trajectories
from distopt.sampling.starts import Starts
from distopt.store.contents import Arrays
from distopt.systems.bonds import BondRule

_TELLING_FRAMES = 1000
FEWER_STATES = "Leave out of the label what never recurs, or join labels with model.states."


class Structures:
    """How trajectories are counted, fitted, measured and shown if each follows one structure.

    `distopt.boxes.kind.Boxes` does the same for boxes of many clusters, and
    `distopt.study.variants` picks one of the two.
    """

    fit_class: ClassVar[type[SampledFit]] = SampledFit
    #: Whether the counts of new trajectories can be added to those of earlier rounds.
    counts_add_up: ClassVar[bool] = True
    #: Whether runs at constant parameters meet all that a protocol does.
    constant_runs_suffice: ClassVar[bool] = True
    #: Whether a start that the system can load comes before a state of the same name.
    loads_starts_first: ClassVar[bool] = False
    #: What the model makes of trajectories that blew up.
    blow_up_note: ClassVar[str] = (
        f"The model has that as the state {BLOWN_UP!r}, which is no target."
    )

    def completed(self, samples: list[Sample]) -> tuple[list[Sample], list[str]]:
        """The batches of trajectories with unlabelled frames filled in, and notes on that."""
        return completed(samples)

    def check_recurrence(self, states: int, samples: Sequence[Sample]) -> None:
        """Raises if there are so many states that hardly any of them is seen twice."""
        frames = sum(np.count_nonzero(sample.frames != UNASSIGNED) for sample in samples)
        if frames >= _TELLING_FRAMES and states > 0.8 * frames:
            raise InputError(
                f"Nearly every frame has a label of its own: {frames:,} frames have {states:,} "
                f"states. A Markov model needs states that recur. {FEWER_STATES}"
            )

    def states_with_memory(
        self, labelled: Dataset, state_of: Mapping[Label, Label], lag_frames: int
    ) -> set[Label]:
        """The states that hide slow motion, and should be split into their labels."""
        return states_to_refine(labelled, state_of, lag_frames)

    def not_markov(self, dataset: Any, lag_frames: int) -> set[Label]:
        """The model's states whose future depends on their past."""
        return states_with_memory(dataset, lag_frames, dataset.states)

    def other_states(self) -> dict[str, Callable[[Label], Label]]:
        """The maps from labels to states that may do better, by their names for `model.states`."""
        return {"labels": as_label}

    def folds(self, plain: Folds, state_of: Mapping[Label, Label]) -> Folds:
        """Adapts the test by forecasts to this kind of trajectories."""
        return plain

    def dataset(self, plain: Dataset, state_of: Mapping[Label, Label]) -> Dataset:
        """Adapts a `plain` dataset to this kind of trajectories.

        Single structures need no change.
        """
        return plain

    def restored(self, local: LocalModels, attributes: Any, read: Arrays) -> LocalModels:
        """Completes local models that were read from a store, with what `extra_record` wrote there.

        Single structures have nothing extra.
        """
        return local

    def check_constant_runs(self) -> None:
        """Raises if no model can be made from runs at constant parameters alone."""

    def check_feedback(self) -> None:
        """Raises if feedback control is impossible, as a replica has no single state to observe.

        It never does for single structures.
        """

    def check_local_matrices(self, run: str) -> None:
        """Raises if the nodes of a run have no transition matrices."""

    def restart_states(self, starts: Starts) -> Collection[Label]:
        """The states that short runs can start from."""
        return starts.saved

    def measured_yield(
        self,
        parts: Sequence[Trajectories],
        products: Mapping[str, Product],
        interval: float,
        planned: int,
    ) -> Yield:
        """The verified yield over time with its interval, from finished batches of trajectories.

        Those `parts` may hold fewer replicas than were `planned`. `interval` is the time between
        their frames.
        """
        measured = measured_yield(parts, products, interval, planned, step=1.0)
        if blown_up := sum(part.count_blown_up() for part in parts):
            measured.warnings.append(
                f"{blown_up:,} of {planned:,} verifying replicas blew up, and count as not "
                "having made the target. Try a shorter time step."
            )
        return measured

    def propose_lag(
        self, runs: Sequence[Trajectories], states: StateMap, duration: int
    ) -> int | None:
        """A lag in frames that divides the `duration`, or None if the runs are too short to tell.

        The most typical runs come first.
        """
        return plateau_lag(runs, states, candidate_lags(duration))

    def probe_warnings(self, frames: int, states: int, trajectories: int) -> Iterator[str]:
        """Warnings from short trial runs, which saw so many `states` in so many `frames`.

        `trajectories` is the number that the campaign will begin with.
        """
        if frames >= 200 and states > frames / 2:
            yield (
                "Nearly every frame has a state of its own. A Markov model needs coarser ones. "
                + FEWER_STATES
            )

    def start_warnings(self, dataset: Any, local: Any) -> Iterator[str]:
        """Says if the trajectories' own start is a mixture that the user may not mean."""
        if len(local.start) > 1:
            common = max(local.start, key=local.start.__getitem__)
            yield (
                f"The trajectories begin in {len(local.start)} states, {local.start[common]:.0%} "
                f"of them in {label_text(common)!r}. That mixture is the start, unless you give "
                "--start."
            )

    def pictures(
        self,
        fit: Any,
        starts: Starts,
        groups: Sequence[Integers],
        path: Path,
        rule: BondRule | None,
    ) -> dict[int, Any]:
        """A picture of a saved configuration for each of some `groups` of states, by group number.

        It shows the group's first state that has a saved frame. The frame is from the simulation
        whose parameters are nearest to the protocol's when that state's population peaks along the
        `path`.
        """
        assert starts.store
        frames = {}
        for number, members in enumerate(groups):
            for i in [i for i in members if path.states[i] in starts.saved][:1]:
                point = path.values[max(0, int(path.probabilities[:, i].argmax()) - 1)]
                gaps = starts.distances(fit.domain.bounds, point[None])
                typical = min(starts.saved[path.states[i]], key=lambda saved: gaps[saved.request])
                frames[number] = starts.system.picture(
                    starts.store.segments.snapshots([typical])[0]
                )
        return frames
