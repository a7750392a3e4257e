"""The lag that a campaign's first round proposes, if the config has none."""

import logging
from collections.abc import Sequence
from contextlib import suppress

from distopt.arrays import tidy_time
from distopt.config import build
from distopt.config.load import read_config
from distopt.config.schema import Config
from distopt.errors import InputError
from distopt.estimation.lag_proposal import candidate_lags
from distopt.planning.scheduler import Scheduler
from distopt.store.run import RunStore
from distopt.study.variants import kind_of

log = logging.getLogger("distopt")


def usable_lags(config: Config, frame_time: float) -> dict[float, Config]:
    """The config with each lag of which its other times, such as those of holds, are multiples."""
    configs = {}
    for frames in candidate_lags(round(config.goal.duration / frame_time)):
        lag = tidy_time(frames * frame_time)
        with suppress(InputError):
            chosen = read_config(config, {"model.lag": lag, "model.choose_lag": None})
            build.limits(chosen, build.intervals(chosen))
            configs[lag] = chosen
    return configs


def proposed_lag(scheduler: Scheduler, store: RunStore, lags: Sequence[float]) -> float:
    """The shortest of the `lags` that the trajectories allow, or else the longest."""
    runs = [store.segments.trajectories(request) for _, request in store.history().counted()]
    duration = round(scheduler.config.goal.duration / store.frame_time)
    frames = kind_of(runs).propose_lag(runs, scheduler.own_starts.states, duration)
    wanted = tidy_time((frames or duration) * store.frame_time)
    lag = min((lag for lag in lags if lag >= wanted), default=max(lags))
    reason = "The first round proposes" if frames else "Too little has happened to tell, so it is"
    log.info("%s model.lag = %g. `distopt check-lag` tests it.", reason, lag)
    return lag
