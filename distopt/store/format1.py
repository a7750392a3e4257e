"""Reads store format 1 as if it were the current one. Nothing here writes new records.

That format had one record for each segment, in `batches` and `checks`, and its `plans` left to the
config what a request now holds itself. Its other groups are still in use.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from distopt.data.formats import digest
from distopt.data.plans import Node, Plan, Provenance, Request
from distopt.markov.labels import Label, as_label
from distopt.markov.trajectories import Trajectories
from distopt.store.packs import Entry, Packs
from distopt.store.records import Records
from distopt.systems.base import Stream

GROUPS = ("plans", "batches", "checks")
_SEGMENT_LAGS = 100


class Batches(Packs):
    """Reads the segments of store format 1, which has a record for each segment and no packs."""

    def entries(self, without: Collection[str] = ()) -> list[Entry]:
        entries = []
        for name in (name for name in self._listed() if name not in without):
            if attributes := self._attributes.get(name) or self._records.attributes(name):
                self._attributes[name] = attributes
                request, _, number = name.rpartition("-")
                known = {key: attributes[key] for key in ("length", "seconds")}
                known |= {
                    "device": attributes.get("device", "cpu"),
                    "saved": len(attributes["saved_labels"]),
                }
                # Only a pack's own reader needs the number of replicas and the offsets.
                entries.append(Entry(name, request, int(number), 0, offset=0, arrays={}, **known))
        return sorted(entries, key=lambda entry: (entry.request, entry.number))

    def trajectories(self, entry: Entry) -> Trajectories:
        labels = self._attributes[entry.pack]["labels"]
        return Trajectories(tuple(map(as_label, labels)), self.array(entry, "frames"))

    def saved_labels(self, entry: Entry) -> tuple[Label, ...]:
        return tuple(map(as_label, self._attributes[entry.pack]["saved_labels"]))

    def array(self, entry: Entry, key: str) -> np.ndarray:
        attributes = self._attributes[entry.pack]
        return (
            self._records.array(entry.pack, key, attributes)
            if key in attributes["commit"]
            else np.zeros(0)
        )

    def _listed(self) -> list[str]:
        groups = ("batches", "checks")
        return [f"{group}/{name}" for group in groups for name in self._records.children(group)]


def read_plan(
    records: Records, name: str, attributes: Mapping[str, Any], earlier: Sequence[Plan]
) -> Plan:
    """Converts a plan's record in store format 1 to a `Plan`, given the `earlier` plans.

    The settings of such a run could not change, so its header has those of every plan.
    """
    config = records.header["config"]
    frame_time = records.header["frame_time"]
    sampling = config["sampling"]
    names = tuple(config["parameters"])
    fixed = {key: p["value"] for key, p in config["parameters"].items() if "value" in p}
    added = [Node(**node) for node in attributes["nodes"]]
    nodes = [*(node for plan in earlier for node in plan.nodes), *added]
    imported = any(node.reason == "imported" for node in added)
    lag = config["model"]["lag"]
    lags = round(sampling["segment"] / lag) if "segment" in sampling else _SEGMENT_LAGS
    filmed = [0] * len(nodes)
    for request in (request for plan in earlier for request in plan.requests):
        filmed[request.node or 0] += len(request.movies)
    requests = []
    for fields in attributes["requests"]:
        node = fields["node"]
        starts = fields["starts"]
        batch = f"batches/{fields['stream']:08d}"
        point = fixed | nodes[node].parameters
        movies = range(0)
        origin = ""
        if imported:
            # It kept no record of where data came from, so their content must stand for that.
            segment = records.attributes(f"{batch}-0000") or {}
            origin = digest(config["imported"], batch, point, segment.get("commit"))
        else:
            movies = range(
                filmed[node], min(sampling.get("gsd", 0), filmed[node] + fields["replicas"])
            )
            filmed[node] += len(movies)
        request = Request(
            name=batch,
            replicas=fields["replicas"],
            frames=fields["frames"],
            frame_time=frame_time,
            schedule=np.array([[point[name] for name in names]], float),
            stream=Stream(config["seed"], "sampling", fields["stream"]),
            segment_frames=max(1, fields["frames"] if imported else round(lags * lag / frame_time)),
            starts=np.array(starts) if starts else None,
            fresh=starts is None,
            node=node,
            counted_in=len(earlier),
            snapshots=0 if imported else sampling["snapshots"],
            movies=tuple(f"node-{node}-{i}" for i in movies),
            origin=origin,
        )
        requests.append(request)
    return Plan(
        kind="import" if imported else "sampling",
        parameters=names,
        requests=requests,
        snapshots=records.array(name, "snapshots", attributes),
        round=len(earlier),
        nodes=added,
        config=config,
        sources=[Provenance(source) for source in config["imported"]] if imported else [],
    )


def outcome_defaults(config: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that a round's outcome lacks in store format 1, from the run's first `config`.

    They could not change in such a run.
    """
    controls = [name for name, parameter in config["parameters"].items() if "bounds" in parameter]
    return {"names": controls, "goal": config["goal"]}
