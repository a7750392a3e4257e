"""Estimates a campaign's time and disk space from one short, timed simulation."""

import math
import zlib

from distopt.arrays import tidy_time
from distopt.campaign.verification import verifying_replicas
from distopt.config.build import batch_slices
from distopt.data.checks import Cost
from distopt.data.plans import Plan
from distopt.planning.scheduler import Scheduler
from distopt.store.packs import rounded_features
from distopt.systems.jobs import SampledSegment, most_saved

_ENTRY_BYTES = 500  # that describe a segment within its pack


def feature_bytes(sample: SampledSegment) -> float:
    """What one frame's features take in the store."""
    if (features := sample.trajectories.features) is None:
        return 0.0
    return len(zlib.compress(rounded_features(features)[0].tobytes())) / features[..., 0].size


def estimate_costs(
    scheduler: Scheduler, first: Plan | None, sample: SampledSegment, rate: float
) -> list[Cost]:
    """The cost of each stage of a campaign, scaled up from a timed `sample`.

    `rate` is in seconds for one frame of one replica. Later rounds count as whole runs.
    """
    config = scheduler.config
    frame_time = scheduler.lengths.frame_time
    row = len(zlib.compress(sample.final.tobytes())) / len(sample.final)
    codes = sample.trajectories.frames
    clusters = sample.trajectories.clusters
    labels = (codes, clusters.members, clusters.codes) if clusters else (codes,)
    label = sum(len(zlib.compress(each.tobytes())) for each in labels) / codes.size
    label += feature_bytes(sample)

    def stored(count: int, frames: int, snapshots: int) -> float:
        """The bytes that a batch of `count` trajectories takes in the store."""
        segments = -(-frames // scheduler.lengths.segment)
        saved = min(most_saved(snapshots, sample.final, bool(clusters)), count * frames // segments)
        rows = saved * segments + count * (segments - 1)
        return rows * row + count * frames * label + segments * _ENTRY_BYTES

    def cost(stage: str, frames: float, size: float) -> Cost:
        return Cost(stage, tidy_time(frames * frame_time), frames * rate / 3600, size / 1e6)

    costs = []
    sampling = config.sampling
    checks = config.verification
    if first:
        size = sum(stored(r.replicas, r.frames, sampling.snapshots) for r in first.requests)
        films = sum(len(request.movies) * request.frames for request in first.requests)
        costs.append(
            cost(
                "First round",
                first.time / frame_time,
                size + films * (row + sample.final[0].nbytes),
            )
        )
    if math.isfinite(config.budget_time) and not config.model.name:
        later = (config.budget_time - (first.time if first else 0)) / frame_time
        count = len(sample.final)
        each = stored(count, scheduler.lengths.whole, sampling.snapshots) / (
            count * scheduler.lengths.whole
        )
        costs.append(cost("Rest of the budget", later, later * each))
    if config.replicas:
        replicas = verifying_replicas(config)
        frames = round(config.goal.duration / frame_time)
        batches = batch_slices(replicas, config, scheduler.system)
        size = len(batches) * stored(batches[0].stop, frames, 0)
        size += 2 * checks.gsd * frames / scheduler.lengths.lag * (row + sample.final[0].nbytes)
        costs.append(cost("Verification", replicas * frames, size))
    return costs
