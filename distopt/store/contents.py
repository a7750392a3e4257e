"""How plans, imported frames and counts are laid out as a record's attributes and arrays."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from distopt.control.policy import Policy
from distopt.data.formats import adapter
from distopt.data.frames import Frames
from distopt.data.plans import Plan, Provenance
from distopt.data.rounds import Counts, Decision
from distopt.markov.clusters import ClusterFrames, Clusters
from distopt.markov.labels import as_label, sort_labels
from distopt.markov.local import LocalModels
from distopt.markov.partition import Partition
from distopt.markov.schedules import FineLattice
from distopt.markov.states import LabelTable
from distopt.markov.windows import Tally

#: A record's attributes, and its arrays.
Record = tuple[dict[str, Any], dict[str, np.ndarray]]
#: Reads one of a record's arrays.
Arrays = Callable[[str], np.ndarray]
#: Gives plain local models what their kind of data has added to their record.
Restore = Callable[[LocalModels, Mapping[str, Any], Arrays], LocalModels]

# Each of these fields of a request is stored as a range of rows in one array of the plan.
_IN_ARRAYS = ("schedule", "starts", "boxes", "lengths")
_OF_A_POLICY = ("names", "interval", "every", "observer", "attempts")
_OF_FRAMES = ("values", "names", "lengths", "lines", "times", "codes", "points")


def plan_record(plan: Plan) -> Record:
    left_out: dict[str, Any] = {"snapshots": True, "requests": {"__all__": {*_IN_ARRAYS, "policy"}}}
    attributes = adapter(Plan).dump_python(plan, mode="json", exclude=left_out)
    arrays = {"snapshots": plan.snapshots}
    for key in _IN_ARRAYS:
        parts = []
        ranges = dict[bytes, list[int]]()
        filled = 0
        for request, fields in zip(plan.requests, attributes["requests"], strict=True):
            if (rows := getattr(request, key)) is not None:
                if rows.tobytes() not in ranges:  # the requests of a verification share a schedule
                    ranges[rows.tobytes()] = [filled, filled + len(rows)]
                    parts.append(rows)
                    filled += len(rows)
                fields[key] = ranges[rows.tobytes()]
        if parts:
            arrays[key] = np.concatenate(parts)
    if policies := [*dict.fromkeys(request.policy for request in plan.requests if request.policy)]:
        for request, fields in zip(plan.requests, attributes["requests"], strict=True):
            fields["policy"] = request.policy and policies.index(request.policy)
        more_attributes, more_arrays = _policies_record(policies)
        return attributes | more_attributes, arrays | more_arrays
    return attributes, arrays


def _policies_record(policies: Sequence[Policy]) -> Record:
    """Each array holds all policies, flattened, and those of one round share their `sights`."""
    sights = [*dict.fromkeys((policy.states, policy.fine, policy.learned) for policy in policies)]
    described = [
        {key: getattr(policy, key) for key in _OF_A_POLICY}
        | {"sight": sights.index((policy.states, policy.fine, policy.learned))}
        | {"courses": policy.courses.shape, "chosen": policy.chosen.shape}
        for policy in policies
    ]
    seen = [
        {
            "states": states,
            "fine": [row for row, state in enumerate(states) if state in fine],
            "learned": learned and learned.to_dict(),
        }
        for states, fine, learned in sights
    ]
    arrays = {
        key: np.concatenate([getattr(policy, key).ravel() for policy in policies])
        for key in ("courses", "chosen")
    }
    return {"policies": described, "sights": seen}, arrays


def _read_policies(
    attributes: Mapping[str, Any], arrays: dict[str, np.ndarray]
) -> Iterator[Policy]:
    sights = []
    for sight in attributes.get("sights", ()):
        states = tuple(map(as_label, sight["states"]))
        sights.append(
            {
                "states": states,
                "fine": frozenset(states[row] for row in sight["fine"]),
                "learned": Partition.from_dict(sight.get("learned")),
            }
        )
    for described in attributes.get("policies", ()):
        fields = {key: described[key] for key in described.keys() & _OF_A_POLICY}
        fields |= sights[described["sight"]]
        for key in ("courses", "chosen"):
            own, arrays[key] = np.split(arrays[key], [np.prod(described[key])])
            fields[key] = own.reshape(described[key])
        fields["names"] = tuple(fields["names"])
        yield Policy(**fields)


def read_plan(attributes: Mapping[str, Any], read: Arrays) -> Plan:
    arrays = {key: read(key) for key in attributes["commit"]}
    requests = [
        fields | {key: arrays[key][slice(*fields[key])] for key in _IN_ARRAYS if key in fields}
        for fields in attributes["requests"]
    ]
    policies = dict(enumerate(_read_policies(attributes, arrays)))
    for fields in requests:
        fields["policy"] = policies.get(fields.get("policy"))
    return adapter(Plan).validate_python(
        {**attributes, "requests": requests, "snapshots": arrays["snapshots"]}
    )


def frames_record(sources: Sequence[Frames]) -> Record:
    """Converts imported frames to the attributes and arrays of a record in the store.

    Each array holds all sources, one after the other.
    """
    entries = []
    parts = defaultdict(list)
    for frames in sources:
        arrays = {key: getattr(frames, key) for key in _OF_FRAMES}
        if frames.features is not None:
            arrays["features"] = frames.features
        entry = {key: getattr(frames, key) for key in ("kind", "parameters", "labels")}
        if any(isinstance(label, Clusters) for label in frames.labels):
            boxes = ClusterFrames.of([[label] for label in entry["labels"]])
            entry["labels"] = [kind.label for kind in boxes.kinds]
            arrays |= {"members": boxes.members[:, 0], "clusters": boxes.codes[:, 0]}
        shapes = {key: array.shape for key, array in arrays.items()}
        entries.append(entry | {"source": asdict(frames.source), "shapes": shapes})
        for key, array in arrays.items():
            parts[key].append(array.ravel())
    return {"sources": entries}, {key: np.concatenate(own) for key, own in parts.items()}


def read_frames(attributes: Mapping[str, Any], read: Arrays) -> Iterator[Frames]:
    rest = {key: read(key) for key in attributes["commit"]}
    for entry in attributes["sources"]:
        arrays = {}
        for key, shape in entry["shapes"].items():
            own, rest[key] = np.split(rest[key], [np.prod(shape)])
            arrays[key] = own.reshape(shape)
        labels: list[Any] = [*map(as_label, entry["labels"])]
        if "members" in arrays:
            labels = [
                Clusters(members[codes >= 0], [labels[code] for code in codes[: members.max() + 1]])
                for members, codes in zip(
                    arrays.pop("members"), arrays.pop("clusters"), strict=True
                )
            ]
        source = adapter(Provenance).validate_python(entry["source"])
        yield Frames(source, entry["kind"], tuple(entry["parameters"]), tuple(labels), **arrays)


def counts_record(counts: Counts, mapped_by: str | None) -> Record:
    """Converts a round's transition counts to the attributes and arrays of a record in the store.

    `mapped_by` is the value of `model.states`.
    """
    local = counts.local
    table = counts.table
    arrays = {
        "nodes": local.nodes,
        "entries": local.tally.entries[:, [2, 0, 1]],
        "counts": local.windows.astype(np.int64),
        "probabilities": local.shares,
        "stays": local.tally.amounts[:, 1].astype(np.int64),
    }
    index = {label: i for i, label in enumerate(table.coarse)}
    attributes = {
        "states": local.states,
        "listed": local.listed,
        "cell": counts.lattice.cell.tolist(),
        "log": counts.lattice.log.tolist(),
        "points": counts.lattice.points,
        "lag": local.lag,
        "lag_frames": local.lag_frames,
        "beginnings": list(local.beginnings.items()),
        "labels": list(table.coarse.items()),
        "targets": {name: sorted(map(index.__getitem__, s)) for name, s in table.targets.items()},
        "redefined": table.redefined and list(table.redefined.values()),
        "mapped_by": mapped_by,
        "refined": sort_labels(counts.refined),
        "basis": counts.basis,
        "filled_in": list(counts.filled_in),
        "decision": counts.decision,
        "learned": counts.learned and counts.learned.to_dict(),
    }
    extra_attributes, extra_arrays = local.extra_record()
    return attributes | extra_attributes, arrays | extra_arrays


def read_label_table(attributes: Mapping[str, Any]) -> LabelTable:
    coarse = {as_label(label): as_label(state) for label, state in attributes["labels"]}
    labels = list(coarse)
    targets = attributes["targets"].items()
    table = LabelTable(coarse, {name: frozenset(labels[i] for i in s) for name, s in targets})
    if states := attributes.get("redefined"):
        return replace(table, redefined=dict(zip(labels, map(as_label, states), strict=True)))
    return table


def read_counts(
    number: int, attributes: Mapping[str, Any], read: Arrays, restore: Restore
) -> Counts:
    nodes = read("nodes")
    amounts = np.column_stack([read("counts"), read("stays")]).astype(float)
    local = LocalModels(
        states=tuple(map(as_label, attributes["states"])),
        nodes=nodes,
        listed=attributes["listed"],
        lag=attributes["lag"],
        lag_frames=attributes["lag_frames"],
        tally=Tally(np.ascontiguousarray(read("entries")[:, [1, 2, 0]]), amounts),
        beginnings={as_label(state): count for state, count in attributes["beginnings"]},
    )
    refined = frozenset(map(as_label, attributes["refined"]))
    table = read_label_table(attributes)
    cell, log = (np.array(attributes[key]) for key in ("cell", "log"))
    lattice = FineLattice(nodes[0], cell, log, attributes.get("points", 8))
    return Counts(
        number,
        table,
        refined,
        attributes["basis"],
        restore(local, attributes, read),
        lattice,
        attributes["filled_in"],
        Decision(*attributes["decision"]) if attributes.get("decision") else None,
        Partition.from_dict(attributes.get("learned")),
    )
