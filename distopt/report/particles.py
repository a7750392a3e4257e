"""Draws GSD frames: as discs seen along z, or a small cluster in space as balls and sticks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.spatial.transform import Rotation

from distopt.arrays import Floats, Integers

_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#f0e442", "#999999")
_MOST_BALLS = 30
_TOUCHING = 1.25  # times the usual distance to the nearest neighbour
_VIEWS = 200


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
        owners = np.arange(len(points))
        if particles.body is not None:
            body = np.array(particles.body).astype(np.int32)
            sizes = _site_sizes(points, body) if (sizes == 1).all() else sizes
            owners = np.where((body >= 0) & (body < len(body)), body, owners)
        colours = to_rgba_array(_COLOURS)[kinds[owners] % len(_COLOURS)]
        bonds = owners[np.array(frame.bonds.group)] if frame.bonds.N else None
        centres = np.unique(owners)
        is_flat = frame.configuration.dimensions == 2 or not np.ptp(points[:, 2])
        are_alike = sizes[centres].max() < 2 * sizes[centres].min()
        if are_alike and not is_flat and 1 < len(centres) <= _MOST_BALLS:
            sticks = None if bonds is None else np.searchsorted(centres, bonds)
            reaches[number] = _balls_and_sticks(ax, points[centres], colours[centres], sticks)
            continue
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
        if bonds is not None:
            ends = points[bonds]
            ax.plot(ends[..., 0].T, ends[..., 1].T, color="white", linewidth=1.0, rasterized=True)
        reaches[number] = (abs(points[:, :2]) + sizes[:, None] / 2).max()
    least = reaches.max(initial=0) / (2 if own_scales else 1)
    for ax, reach in zip(axes, reaches.clip(least), strict=True):
        ax.set(xlim=(-1.05 * reach, 1.05 * reach), ylim=(-1.05 * reach, 1.05 * reach), aspect=1)
        ax.set(xticks=[], yticks=[], facecolor="#f2f2f2")
        ax.spines[:].set_visible(False)


def _balls_and_sticks(ax: Any, points: Floats, colours: Floats, bonds: Integers | None) -> float:
    """Draws subunits in perspective, from the side that hides least, and returns their reach.

    What is far is smaller and paler. Without `bonds`, sticks join the subunits that touch.
    """
    from matplotlib.patches import Circle

    distances = squareform(pdist(points))
    usual = np.median(np.sort(distances)[:, 1])
    bonds = np.argwhere(np.triu(distances < _TOUCHING * usual, 1)) if bonds is None else bonds
    views = Rotation.random(_VIEWS, np.random.default_rng(0)).as_matrix()
    points = max((points - points.mean(axis=0)) @ views, key=lambda seen: pdist(seen[:, :2]).min())
    nearness = points[:, 2] / max(abs(points[:, 2]).max(), usual / 2)
    sizes = 1 + 0.15 * nearness
    places = points[:, :2] * sizes[:, None]
    haze = 0.35 * (1 - nearness)
    for place, size, colour, pale, z in zip(places, sizes, colours, haze, nearness, strict=True):
        style = {
            "facecolor": colour + pale * (1 - colour),
            "edgecolor": str(pale),
            "linewidth": 0.5,
        }
        ax.add_patch(Circle(place, 0.16 * usual * size**2, zorder=3 + z, **style))
    for pair in np.unique(np.sort(bonds), axis=0):
        style = {"color": str(haze[pair].mean()), "linewidth": 1.3 * sizes[pair].mean() ** 4}
        ax.plot(*places[pair].T, zorder=2.99 + nearness[pair].min(), **style)
    return float(abs(places).max() + 0.22 * usual)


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
