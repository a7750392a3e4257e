import gsd.hoomd
import numpy as np
import pytest

import distopt
from distopt import InputError, Protocol, Segment
from distopt.systems import hoomd as hoomd_support
from distopt.systems.base import Stream
from distopt.systems.chain import system as chain_module
from distopt.systems.chain.rates import stickiness
from distopt.systems.chain.system import Chain

# Paths on the triangular lattice: the direction of each bond, in sixths of a turn.
SHAPES = {
    "parallelogram": ([1, 5, 1, 5, 1], "02L.13R.24L.35R"),
    "chevron": ([0, 1, 2, 3, 5], "05L.15L.25L.35L"),
    "triangle": ([0, 0, 2, 2, 4], "05L.13L.15L.35L"),
    "floppy-closed": ([1, 0, 2, 2, 4], "13L.15L.35L"),
    "floppy-open": ([0, 0, 2, 2, 0], "13L.35R"),
}


def shape(directions):
    angles = np.pi / 3 * np.array(directions)
    steps = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.pad(np.cumsum(steps, axis=0), ((1, 0), (0, 2)))


def stages(interval, *parts):
    values = [depths for depths, count in parts for _ in range(count)]
    return Protocol(("E_RR", "E_RB", "E_BB"), interval, values)


def within_sampling_error(measured, reference):
    """The references are from another code, overdamped, with standard errors of 0.01."""
    error = (reference * (1 - reference) / measured.replicas + 0.01**2) ** 0.5
    return abs(measured.value - reference) < 3 * error


@pytest.mark.parametrize("name", SHAPES)
def test_structures_have_their_labels_in_both_mirror_images(name):
    directions, label = SHAPES[name]
    chain, replica = Chain(), shape(directions)
    assert chain.label(np.array([replica, replica * [-1, 1, 1, 1] + 40])) == [label, label]
    others = {"triangle": {"floppy-closed"}}.get(name, set())
    assert {target for target, test in chain.targets.items() if test(label)} == {name, *others}


def test_the_open_structure_differs_from_the_closed_one_with_a_bond_open():
    (ajar,) = Chain().label(shape([1, 0, 2, 1, 3])[None])
    assert ajar == "13L.35L" and not Chain().targets["floppy-open"](ajar)


def test_any_sequence_has_a_depth_for_each_pair_of_types():
    chain = Chain("BGRGB")
    assert chain.parameters == ["E_RR", "E_RB", "E_RG", "E_BB", "E_BG", "E_GG"]
    depths = [chain.parameters[j][2:] for j in chain.physics.depth_of_pair]
    assert depths == ["RB", "BG", "BB", "GG", "BG", "RB"]


def test_the_force_is_the_slope_of_the_energy():
    r = np.linspace(0.9, 1.24, 3401)
    energy, force = Chain().physics.pair_potential(r, 9.0)
    assert energy.min() == pytest.approx(-9)
    assert np.allclose(-np.gradient(energy, r)[1:-1], force[1:-1], atol=0.6)


def test_packed_chains_never_feel_each_other():
    chain = Chain(rho=20, dynamics="langevin", engine="hoomd")
    segment = Segment(np.full((2, 3), 5.0), 0.01, Stream(0, "test"))
    replicas = chain.initial(9, np.random.default_rng(0))
    others = replicas.copy()
    others[1:] = shape(SHAPES["triangle"][0])
    first, second = (list(chain.advance(start, segment))[-1] for start in (replicas, others))
    assert np.allclose(first[0], second[0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "parts", "reference"),
    [
        ("triangle", [((0, 0, 14), 21), ((0, 12, 14), 9)], 0.474),
        ("parallelogram", [((12, 12, 12), 20)], 0.773),
    ],
)
def test_hoomd_gives_the_reference_yields(cluster, target, parts, reference):
    quick = {"system": {"name": "chain", "rho": 20, "dynamics": "langevin", "engine": "hoomd"}}
    overrides = quick | {"model.lag": 0.25}
    measured = distopt.verify(
        "chain-paper", stages(0.25, *parts), replicas=768, target=target, overrides=overrides
    )
    assert within_sampling_error(measured, reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "parts", "reference"),
    [
        ("parallelogram", [((12, 0, 12), 14), ((12, 12, 12), 6)], 0.905),
        ("triangle", [((0, 6, 14), 30)], 0.296),
    ],
)
def test_the_builtin_engine_gives_the_papers_chain(cluster, target, parts, reference):
    overrides = {"model.lag": 0.25}
    measured = distopt.verify(
        "chain-paper", stages(0.25, *parts), replicas=512, target=target, overrides=overrides
    )
    assert within_sampling_error(measured, reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "time", "count"), [("overdamped", 0.04, 1500), ("langevin", 0.4, 3000)]
)
def test_the_engines_agree(dynamics, time, count, monkeypatch):
    """Bonds break and form in a triangle with shallow wells, and the whole of it diffuses.

    With inertia the engines have different integrators, which agree only as the step shrinks.
    """
    monkeypatch.setattr("distopt.systems.chain.physics._INERTIAL_STEP", 0.4 / 3)
    segment = Segment(np.array([[0, 3.0, 4.0]]), time, Stream(0, "test"))
    observed = []
    for engine in ("hoomd", "builtin"):
        chain = Chain(rho=20, dynamics=dynamics, engine=engine)
        start = chain.initial(count, np.random.default_rng(0))
        start[..., :2] = shape(SHAPES["triangle"][0])[:, :2]
        start[..., :2] -= start[..., :2].mean(axis=1, keepdims=True)
        (end,) = chain.advance(start, segment)
        labels = chain.label(end)
        drift = (end[..., :2].mean(axis=1) ** 2).sum(axis=1)
        size = end[..., :2].var(axis=1).sum(axis=1)
        observed.append(
            np.array([*([c in label for label in labels] for c in ("05", "15")), drift, size])
        )
    hoomd, builtin = observed
    error = np.sqrt((hoomd.var(axis=1) + builtin.var(axis=1)) / count)
    assert 0.1 < hoomd[0].mean() < 0.9
    assert (abs(hoomd.mean(axis=1) - builtin.mean(axis=1)) < 3.5 * error).all()


def test_without_hoomd_auto_says_so_and_hoomd_explains(monkeypatch):
    for module in (chain_module, hoomd_support):
        monkeypatch.setattr(module, "hoomd_installed", lambda: False)
    assert "built-in engine (HOOMD-blue is not installed)" in Chain().describe()
    with pytest.raises(InputError, match="conda-forge"):
        Chain(engine="hoomd").check(np.zeros(3), np.ones(3))


def test_a_chain_across_the_boundary_of_a_gsd_frame(tmp_path):
    frame = gsd.hoomd.Frame()
    frame.configuration.box, frame.particles.N = [10, 10, 0, 0, 0, 0], 6
    frame.particles.position = (
        shape(SHAPES["triangle"][0])[:, :3] + np.array([9.2, 9.5, 5])
    ) % 10 - 5
    with gsd.hoomd.open(tmp_path / "chain.gsd", "w") as file:
        file.append(frame)
    assert distopt.states("chain", tmp_path / "chain.gsd") == [SHAPES["triangle"][1]]


@pytest.fixture(scope="module")
def model():
    return distopt.load_model("chain-paper", {"system.rho": 20, "model.options.samples": 30})


class TestSemiAnalyticModel:
    def test_it_tells_the_floppy_structures_apart(self, model):
        probabilities = np.array([state == "open" for state in model.states], float)
        for _ in range(66):
            probabilities = model.matrices(np.array([0, 0, 14.0])).forward(probabilities)
        closed, opened = (
            probabilities @ [model.targets[name](state) for state in model.states]
            for name in ("floppy-closed", "floppy-open")
        )
        assert closed + opened > 0.97 and 0.3 < opened < 0.7

    def test_its_equilibrium_at_other_depths_is_the_simulated_one(self, model):
        depths = np.array([1.0, 2.0, 4.0])
        transition = model.matrices(depths).to_scipy()[0].toarray()
        predicted = np.linalg.matrix_power(transition, 4096)[0]
        chain = Chain(rho=20, dynamics="langevin", engine="builtin")
        segment = Segment(np.tile(depths, (60, 1)), 0.5, Stream(0, "test"))
        frames = list(chain.advance(chain.initial(512, np.random.default_rng(0)), segment))[20:]
        labels = chain.label(np.concatenate(frames))
        for contact in ("02", "03", "13", "15"):
            expected = predicted @ [contact in state for state in model.states]
            assert np.mean([contact in label for label in labels]) == pytest.approx(
                expected, abs=0.05
            )

    def test_the_slope_of_the_stickiness(self):
        above, below = (stickiness(Chain().physics, 6 + step)[0] for step in (1e-5, -1e-5))
        assert stickiness(Chain().physics, 6)[1] == pytest.approx((above - below) / 2e-5)
