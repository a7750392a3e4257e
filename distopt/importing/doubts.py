"""What the user should know of the data that a run has after an import."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, islice

import numpy as np

from distopt.config.schema import Config
from distopt.data.rounds import Counts
from distopt.estimation.data_warnings import data_gaps, held_warnings
from distopt.importing.branches import shared_history
from distopt.importing.pieces import Batch
from distopt.io.dialect import fold
from distopt.markov.labels import Label, label_text
from distopt.store.run import RunStore
from distopt.study.counting import dataset
from distopt.study.lattice import Lattice
from distopt.study.variants import kind_of_run
from distopt.systems.base import stack_replicas

_COMPARED, _COMPARED_FRAMES = 2000, 20_000  # of the trajectories at a node


def of_the_run(store: RunStore, config: Config, counts: Counts) -> list[str]:
    local = counts.local
    lattice = Lattice.of(config, store.history())
    data = dataset(store, counts, lattice.bounds.names)
    domain = lattice.cover(data.nodes)
    warnings = [*held_warnings(domain), *data_gaps(data, local, counts, domain, [])]
    requests = (plan for plan, _ in store.history().until(counts.round).counted())
    jumps = data.across_jumps(local.lag_frames) @ [plan.imported for plan in requests]
    if jumps:
        warnings.append(
            f"Windows left out, because the parameters jump within them: {jumps:,}. A shorter lag "
            "loses fewer."
        )
    if outside := int((~lattice.bounds.contains(data.nodes)).sum()):
        warnings.append(
            f"{outside} nodes lie outside the bounds. They inform the model, but no protocol goes "
            "there unless you widen the bounds."
        )
    if not config.goal.start:
        warnings += kind_of_run(store).start_warnings(data, local)
    return warnings


def of_the_labels(labels: Sequence[Label]) -> list[str]:
    spellings = defaultdict(list)
    for name in map(label_text, labels):
        spellings[re.sub(r"^0+\B", "", fold(name).rstrip("."))].append(name)
    alike = [" and ".join(map(repr, names)) for names in spellings.values() if names[1:]]
    warnings = [
        f"{names} look alike, but count as different states. If they are one, spell them alike "
        "and import them into a new run."
        for names in alike[:3]
    ]
    tuples = [label for label in labels if isinstance(label, tuple)]
    if any({*each} == {-1} for each in tuples) and not any(-2 in each for each in tuples):
        warnings.append("The state -1 counts as a state. If it means none, leave its cells empty.")
    return warnings


def of_the_batches(batches: Sequence[Batch]) -> list[str]:
    """A warning, if trajectories with the same parameters look like branches of one another."""
    alike = defaultdict[bytes, list[Batch]](list)
    for batch in (batch for batch in batches if not batch.stream):
        alike[np.concatenate([*batch.values.values()]).tobytes()].append(batch)
    for group in alike.values():
        labels = tuple(dict.fromkeys(chain(*(batch.trajectories.states for batch in group))))
        parts = [batch.trajectories.over(labels)[:_COMPARED, :_COMPARED_FRAMES] for batch in group]
        rows = [row + 1 for row in islice(chain(*parts), _COMPARED)]
        if len(rows) > 1 and (found := shared_history(stack_replicas(rows) - 1)):
            point = ", ".join(f"{name} = {values[0]:g}" for name, values in group[0].values.items())
            return [
                f"At {point}, {found[0]:,} trajectories begin with the same {found[1]:,} frames, "
                "which are too eventful for that to be chance. Each counts as independent, so the "
                "intervals are too narrow. If they are branches, import what they share only once."
            ]
    return []
