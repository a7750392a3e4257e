"""Draws GSD frames as discs, seen along z."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, Integers

_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#f0e442", "#999999")


def draw_frames(axes: Sequence[Any], frames: Sequence[Any], own_scales: bool = False) -> None:
    """Draws each GSD frame on one of the `axes`, with its particles as discs.

    A particle has the colour of its type, or of its rigid body's. All frames are to one scale, but
    with `own_scales` a small one may be up to twice as large as that.
    """
    from matplotlib.collections import EllipseCollection
    from matplotlib.colors import to_rgba_array

    reaches = np.full(len(frames), 1e-30)
    for number, (ax, frame) in enumerate(zip(axes, frames, strict=True)):
        if frame.particles.position is None or not len(frame.particles.position):
            continue
        particles = frame.particles
        points = _centred(frame)
        sizes = np.ones(len(points)) if particles.diameter is None else np.array(particles.diameter)
        kinds = (
            np.zeros(len(points), int) if particles.typeid is None else np.array(particles.typeid)
        )
        if particles.body is not None:
            body = np.array(particles.body).astype(np.int32)
            sizes = _site_sizes(points, body) if (sizes == 1).all() else sizes
            kinds = np.where((body >= 0) & (body < len(body)), kinds[body % len(body)], kinds)
        colours = to_rgba_array(_COLOURS)[kinds % len(_COLOURS)]
        if depth := np.ptp(points[:, 2]):  # the far side is darker
            colours[:, :3] *= 1 - 0.6 * (points[:, 2:].max() - points[:, 2:]) / depth
        order = np.argsort(points[:, 2], kind="stable")
        discs = EllipseCollection(
            sizes[order],
            sizes[order],
            0,
            units="xy",
            offsets=points[order, :2],
            offset_transform=ax.transData,
            facecolors=colours[order],
            edgecolors="#222222",
            linewidths=0.4 if len(points) < 100 else 0.1,
            rasterized=len(points) > 100,
        )
        ax.add_collection(discs)
        if frame.bonds.N:
            ends = points[np.array(frame.bonds.group)]
            ax.plot(ends[..., 0].T, ends[..., 1].T, color="white", linewidth=1.0, rasterized=True)
        reaches[number] = (abs(points[:, :2]) + sizes[:, None] / 2).max()
    least = reaches.max(initial=0) / (2 if own_scales else 1)
    for ax, reach in zip(axes, reaches.clip(least), strict=True):
        ax.set(xlim=(-1.05 * reach, 1.05 * reach), ylim=(-1.05 * reach, 1.05 * reach), aspect=1)
        ax.set(xticks=[], yticks=[], facecolor="#f2f2f2")
        ax.spines[:].set_visible(False)


def _site_sizes(points: Floats, body: Integers) -> Floats:
    """The diameters to draw for the particles of rigid bodies, in a frame that gives none.

    A site that lies within another of its body is drawn small.
    """
    sizes = np.ones(len(points))
    sites = np.flatnonzero((body >= 0) & (body != np.arange(len(body))))
    for centre in np.unique(body[sites]):
        members = np.flatnonzero(body == centre)
        nearest = np.sort(cdist(points[members], points[members]), axis=1)[
            :, min(1, len(members) - 1)
        ]
        sizes[members] = np.where(
            (members == centre) | (nearest > 0.9), 1, (0.6 * nearest).clip(0.15)
        )
    return sizes


def _centred(frame: Any) -> Floats:
    """A frame's positions, unwrapped and centred on the origin.

    The periodic box is cut along its widest gaps, so that a cluster on its boundary stays whole.
    """
    if frame.configuration.box is None:
        return frame.particles.position - np.mean(frame.particles.position, axis=0)
    lx, ly, lz, xy, xz, yz = frame.configuration.box
    cell = np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz or 1]])
    fractions = np.array(frame.particles.position) @ np.linalg.inv(cell) % 1
    ordered = np.sort(fractions, axis=0)
    widest = np.diff(ordered, axis=0, prepend=ordered[-1:] - 1).argmax(axis=0)
    points = (fractions - ordered[widest, range(3)]) % 1 @ cell
    return points - (points.min(axis=0) + points.max(axis=0)) / 2
