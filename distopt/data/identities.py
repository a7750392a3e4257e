"""Digests that identify a run's physics and a result. `config.identity` computes them."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Edit:
    """A change to the physics that the user accepted after so many `rounds`.

    `changed` names the parts that were edited.
    """

    rounds: int
    changed: list[str]

    def __str__(self) -> str:
        return f"{', '.join(self.changed)} after round {self.rounds - 1}"


@dataclass(frozen=True)
class Physics:
    """Digests of all the user's code and data that a run's samplers run or read.

    Attributes:
        digest: Stands for all of it. It changes only when an edit is accepted.
        parts: For each function, class and value, its digests by the source and by the bytecode.
        inputs: The digest of each file that is read, or None for one that the system writes itself.
        edits: The edits that were accepted, oldest first.
    """

    digest: str = ""
    parts: dict[str, tuple[str, str]] = field(default_factory=dict)
    inputs: dict[str, str | None] = field(default_factory=dict)
    edits: list[Edit] = field(default_factory=list)


@dataclass(frozen=True)
class Identity:
    """Digests of what a result rests on.

    Attributes:
        physics: The run's physics, or empty if nothing was simulated.
        data: The trajectories behind the model.
        question: What the states, the target and the start stand for, and a model that is given.
        terms: The user's own terms of the objective.
    """

    physics: str
    data: str
    question: str
    terms: str
