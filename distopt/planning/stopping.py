"""The one rule by which a campaign stops, whichever planner it has."""

from typing import NamedTuple

from distopt.data.yields import Yield
from distopt.planning.allocation import Allocation
from distopt.planning.budget import Room
from distopt.planning.planner import Planner


class Advice(NamedTuple):
    """What to simulate next.

    If the `allocation` is empty, the campaign ends, with the `verdict` as its stop reason.
    """

    allocation: Allocation
    verdict: str = "converged"


def advise(planner: Planner, room: Room, predicted: Yield | None = None) -> Advice:
    """The stopping rule: go on while any doubt can be cured, or the yield is too imprecise.

    The `predicted` yield has an interval from refits, which is only worth working out once
    there is no other reason to go on.
    """
    found = doubts(planner, predicted)
    if found.keys() <= planner.incurable:
        return Advice(Allocation(), "unconfirmed" if found else "converged")
    return Advice(planner.allocation(found, room, _reach(planner, predicted)), "imprecise")


def doubts(planner: Planner, predicted: Yield | None) -> dict[str, str]:
    """Why a campaign has not converged: for each reason, a sentence for the user or ""."""
    found = planner.doubts()
    if (reach := _reach(planner, predicted)) > planner.sampling.precision:
        found["imprecise"] = (
            f"The predicted interval reaches {reach:.2g} each way, which is wider than "
            f"sampling.precision. {planner.more} narrows it."
        )
    return found


def _reach(planner: Planner, predicted: Yield | None) -> float:
    return max(planner.reach, (predicted.high - predicted.low) / 2 if predicted else 0)
