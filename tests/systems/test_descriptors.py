import gsd.hoomd
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from distopt.systems.bonds import Bond, BondRule
from distopt.systems.descriptors import MOST_PARTICLES, descriptions, structure_features

OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)]) / 2**0.5


def frame_of(positions, kinds=None, types="A", box=(20, 20, 20, 0, 0, 0)):
    frame = gsd.hoomd.Frame()
    frame.configuration.box = box
    frame.particles.N, frame.particles.types = len(positions), list(types)
    frame.particles.position, frame.particles.typeid = positions, kinds
    return frame


@pytest.mark.parametrize("types", ["A", "AB", "ABC", "ABCDEF"])
def test_place_orientation_and_numbering_do_not_matter(types):
    rng = np.random.default_rng(0)
    positions, kinds = rng.normal(size=(14, 3)), np.arange(14) % len(types)
    order = rng.permutation(14)
    moved = Rotation.random(random_state=1).apply(positions)[order] + [9.5, -10, 3]
    cell = np.array([[20, 0, 0], [6, 20, 0], [0, 0, 20]])
    wrapped = moved - np.round(moved @ np.linalg.inv(cell)) @ cell
    features = structure_features(frame_of(positions, kinds, types))
    other = frame_of(wrapped, kinds[order], types, (20, 20, 20, 0.3, 0, 0))
    assert structure_features(other) == pytest.approx(features, rel=1e-5)
    assert len(set(descriptions(list(types)))) == len(features) <= 100


def test_they_are_the_inverse_distances_to_the_nearest_neighbours():
    positions = np.random.default_rng(0).normal(size=(8, 3))
    features = structure_features(frame_of(positions)).reshape(8, 8)
    distances = np.sort(cdist(positions, positions))[:, 1:]
    assert features[:6] == pytest.approx(1 / np.sort(distances[:, :6], axis=0).T)
    assert not features[6:].any()  # there is no eighth neighbour


def test_under_a_bond_rule_only_the_largest_cluster_counts():
    gas = np.random.default_rng(0).uniform(3, 60, (MOST_PARTICLES, 3))
    crowded = frame_of(np.vstack([gas, OCTAHEDRON]), box=(200, 200, 200, 0, 0, 0))
    rule = BondRule((Bond("A", "A", 1.1),), largest=True)
    assert structure_features(crowded) is None
    assert structure_features(crowded, rule) == pytest.approx(
        structure_features(frame_of(OCTAHEDRON))
    )


def test_bonded_pairs_count_once_however_many_sites_join_them():
    bonds = Bond("A", "A", 1.1), Bond("A", "A", 1.2)
    rule = BondRule(bonds, count_bonds=True, largest=True, count_pairs=True)
    assert rule(frame_of(OCTAHEDRON)) == (6, 12, 12, 12)
