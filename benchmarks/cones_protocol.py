"""The end states of the full system of cones under a protocol, with their intervals.

    python benchmarks/cones_protocol.py PROTOCOL.csv ENDS.csv REPLICAS

Each replica takes some minutes. Its end state is added to ENDS.csv at once, so the same command
resumes. With `--only K/N`, a process runs every Nth replica, beginning with replica K.
"""

import argparse
import csv
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.stats import binomtest

from distopt.systems.base import Segment, Stream
from distopt.systems.cones.system import Cones

LAG = 3125


def end_state(schedule, replica):
    system, stream = Cones(engine="builtin"), Stream(1, "the end states of a protocol", replica)
    start = system.initial(1, stream.generator(1))
    *_, last = system.advance(start, Segment(schedule, LAG, stream))
    return system.label(last)[0]


def read_ends(path):
    with path.open() as file:
        return {int(row["replica"]): row["state"] for row in csv.DictReader(file)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("protocol", type=Path, help="time, E_HP and E_HH for each lag of 3,125")
    parser.add_argument("ends", type=Path)
    parser.add_argument("replicas", type=int)
    parser.add_argument("--only", default="0/1")
    given = parser.parse_args()
    table = np.genfromtxt(given.protocol, delimiter=",", names=True)
    assert np.array_equal(table["time"], LAG * np.arange(len(table)))
    schedule = np.column_stack([table["E_HP"], table["E_HH"]])
    if not given.ends.exists():
        given.ends.write_text("replica,state\n")
    first, stride = map(int, given.only.split("/"))
    for replica in range(first, given.replicas, stride):
        if replica not in read_ends(given.ends):
            state = ",".join(map(str, end_state(schedule, replica)[:3]))
            with given.ends.open("a") as file:
                file.write(f'{replica},"{state}"\n')
    ends = read_ends(given.ends)
    for state, count in Counter(ends.values()).most_common():
        low, high = binomtest(count, len(ends)).proportion_ci(method="wilson")
        print(
            f"{state:9} {count:3} of {len(ends)}  {count / len(ends):.2f} ({low:.2f} to {high:.2f})"
        )


if __name__ == "__main__":
    main()
