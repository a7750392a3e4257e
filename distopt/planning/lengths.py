"""How long a campaign's frames, lags, segments and runs are."""

from dataclasses import dataclass, replace

from distopt.arrays import whole_steps
from distopt.config import build
from distopt.config.schema import Config
from distopt.errors import InputError

_RESTART_LAGS = 3


@dataclass(frozen=True)
class Lengths:
    """The time between frames, and the number of frames in a lag, a segment and each kind of run.

    A `whole` run at a node begins at the goal's start, and a `restart` at a snapshot.
    """

    frame_time: float
    lag: int
    segment: int
    whole: int
    restart: int

    @classmethod
    def of(cls, config: Config, frame_time: float) -> "Lengths":
        lag = config.model.lag
        sampling = config.sampling
        lengths = cls(
            frame_time,
            lag=whole_steps(lag, frame_time, "model.lag", "the frame time"),
            segment=build.segment_frames(config, frame_time),
            whole=0,
            restart=0,
        )
        restart = sampling.restart_length or _RESTART_LAGS * lag
        return replace(
            lengths,
            whole=lengths.frames(sampling.length or config.goal.duration, "sampling.length"),
            restart=lengths.frames(restart, "sampling.restart_length"),
        )

    @property
    def restart_lags(self) -> float:
        """How many lags a run from a snapshot lasts."""
        return self.restart / self.lag

    def frames(self, time: float, key: str) -> int:
        """The number of frames in `time`, the config's `key`. Raises if it is under one lag."""
        frames = whole_steps(time, self.frame_time, key, "the frame time")
        if frames < self.lag:
            raise InputError(
                f"{key} is {time:g}, shorter than model.lag ({self.lag * self.frame_time:g}), so "
                "it would give no transitions. Lengthen it."
            )
        return frames
