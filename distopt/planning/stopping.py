"""The one rule by which a campaign stops, whichever planner it has."""

from collections.abc import Sequence
from typing import NamedTuple

from distopt.data.yields import Yield
from distopt.planning.allocation import Allocation
from distopt.planning.budget import Room
from distopt.planning.planner import Planner


class Advice(NamedTuple):
    """What to simulate next, and the `doubts` that it should settle.

    If the `allocation` is empty, the campaign ends, with the `verdict` as its stop reason.
    """

    allocation: Allocation
    doubts: Sequence[str] = ()
    verdict: str = "converged"


def advise(planner: Planner, room: Room, predicted: Yield | None = None) -> Advice:
    """The stopping rule: go on while any doubt can be cured, or the yield is too imprecise.

    The `predicted` yield has an interval from refits, which is only worth working out once
    there is no other reason to go on.
    """
    doubts = planner.doubts()
    reach = max(planner.reach, (predicted.high - predicted.low) / 2 if predicted else 0)
    if reach > planner.sampling.precision:
        doubts["imprecise"] = (
            f"The predicted interval reaches {reach:.2g} each way, which is wider than "
            "sampling.precision. A larger budget narrows it."
        )
    sentences = [*filter(None, doubts.values())]
    if doubts.keys() <= planner.incurable:
        return Advice(Allocation(), sentences, "unconfirmed" if doubts else "converged")
    return Advice(planner.allocation(doubts, room, reach), sentences, "imprecise")
