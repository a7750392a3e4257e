"""Which edits of a system are edits of its physics. Nothing is simulated here."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pytest

import distopt
from distopt import InputError
from distopt.config import build, identity
from distopt.data.formats import adapter
from distopt.data.identities import Physics
from distopt.systems.chain.system import Chain

FILES = {
    "mine.py": '''
import dataclasses, functools, math
from pathlib import Path
import numba, numpy as np, distopt
from scipy.interpolate import CubicSpline
import forces
from forces import CUTOFF

HERE = Path(__file__).parent
MASS, UNUSED, BIG = 2.0, 5, 7

@functools.cache
def cached(x, power=2):
    return x**power

@numba.njit
def compiled(x):
    return x + 0.25

def spring(k):
    return lambda x: k * x

def is_big(label):
    return label[0] > BIG

@dataclasses.dataclass
class Wall:
    height: float = 3.5

    def __call__(self, x):
        return min(x, self.height)

class Base(distopt.System):
    def advance(self, replicas, segment):
        yield replicas + 0.125

class Mine(Base):
    """A system."""

    parameters, batch_size = ("x",), 10
    friction = 0.5

    def __init__(self, n=120, box=7.0, sizes=(1, 2), lumps=3):
        self.n, self.box, self.sizes, self.lumps = n, box, sizes, lumps
        self._table = CubicSpline([0, 1, 2], np.loadtxt(HERE / "early.txt"))
        self.pull, self.wall, self.note = spring(4), Wall(), "for plots"
        self.targets = {"big": is_big, "small": lambda label: label[0] < 2}

    @property
    def volume(self):
        return self.box**3

    def initial(self, count, rng):
        return np.zeros(count)

    def advance(self, replicas, segment):
        import later

        total = self.friction * MASS + CUTOFF + forces.depth() + later.SHIFT + self.n
        total += cached(1) + compiled(1) + self.pull(1) + self.wall(1) + self._table(1)
        total += self.volume + sum(self.sizes) + np.loadtxt(HERE / "late.txt")
        if total > 1 and math.isfinite(total): total -= 1
        yield from super().advance(replicas + total, segment)

    def label(self, replicas):
        return replicas.astype(int)

    def coarsen(self, label):
        return label[0] // self.lumps

    def plot(self):
        return self.note
''',
    "forces.py": "CUTOFF, OTHER = 2.5, 1\n\ndef depth():\n    return 6\n",
    "later.py": "from deeper import SHIFT  # a remark\n",
    "deeper.py": "SHIFT = 0.75\n",
    "early.txt": "1 2 4",
    "late.txt": "9",
}
SETTINGS = {
    "system": {"name": "mine.py:Mine"},
    "parameters": {"x": {"bounds": [0, 1]}},
    "goal": {"target": "big", "duration": 2},
    "model": {"lag": 1},
}


@pytest.fixture
def edited(tmp_path):
    """Checks the files, with a replacement and overrides, against a run of those above.

    Each version lies in a folder of its own, as a run that has been moved does.
    """
    folders = (tmp_path / str(number) for number in itertools.count())

    def config_of(old, new, overrides):
        (folder := next(folders)).mkdir()
        assert any(old in text for text in FILES.values())
        for name, text in FILES.items():
            (folder / name).write_text(text.replace(old, new) if old else text)
        sys.modules.pop("forces", None)
        return distopt.load_config(SETTINGS | {"folder": folder}, overrides)

    def check(old="", new="", overrides=None):
        header = header_of(config_of("", "", None))
        return resumed(header, config_of(old, new, overrides))

    yield check
    sys.modules.pop("forces", None)


def header_of(config):
    physics = identity.checked_physics(Path("run"), None, config, build.system(config))
    return {"config": config.to_record(), "physics": adapter(Physics).dump_python(physics)}


def resumed(header, config):
    identity.check_settings(Path("run"), header, config, extending=True)
    return identity.checked_physics(Path("run"), header, config, build.system(config))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("friction = 0.5", "friction = 0.6", "Mine.friction"),
        ("= 2.0, 5, 7", "= 2.1, 5, 7", "MASS"),
        ("= 2.5, 1", "= 2.4, 1", "CUTOFF in forces.py"),
        ("return 6", "return 7", "forces.depth"),
        ("SHIFT = 0.75", "SHIFT = 0.5", "deeper.py"),
        ("1 2 4", "1 2 5", "self._table"),
        ("9", "8", "the file late.txt"),
        ("power=2", "power=3", "cached"),
        ("x + 0.25", "x - 0.25", "compiled"),
        ("spring(4)", "spring(5)", "self.pull"),
        ("float = 3.5", "float = 3.0", "self.wall"),
        ("min(x, self", "max(x, self", "self.wall"),
        ("+ 0.125", "+ 0.5", "Base.advance"),
        ("box**3", "box**2", "Mine.volume"),
        ("n=120", "n=100", "self.n"),
        ("astype(int)", "astype(int) % 2", "Mine.label"),
        ("def plot(self)", "def refresh(self)", "Mine.refresh, self.note"),
        ("replicas.astype(int)", "self.coarsen(replicas)", "Mine.coarsen"),
    ],
)
def test_an_edit_of_what_a_sampler_runs_or_reads_is_refused_by_name(edited, old, new, named):
    with pytest.raises(InputError, match="other physics") as refusal:
        edited(old, new)
    assert all(name in str(refusal.value) for name in named.split(", "))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"""A system."""', "# Another remark."),
        ("        import later\n", '        """Now with a docstring."""\n        import later\n'),
        (": total -= 1", ":\n            total -= (\n                1\n            )"),
        ("# a remark", "# another"),
        ("= 2.0, 5, 7", "= 2.0, 6, 8"),
        ("= 2.5, 1", "= 2.5, 2"),
        ("label[0] < 2", "label[0] < 3"),
        ("label[0] > BIG", "label[0] >= BIG"),
        ("label[0] // self.lumps", "label"),
        ("lumps=3", "lumps=4"),
        ('"for plots"', '"for pictures"'),
        ("def plot(self)", "def picture(self)"),
        ("def plot(self)", "def frame(self)"),
        ('("x",), 10', '("x",), 20'),
    ],
)
def test_an_edit_of_comments_layout_states_or_targets_is_not(edited, old, new):
    assert not edited(old, new).edits


@pytest.mark.parametrize(
    ("key", "value"), [("n", 120), ("box", 7), ("sizes", [1, 2]), ("lumps", 5)]
)
def test_a_default_may_be_written_out_and_a_key_of_the_states_may_change(edited, key, value):
    assert not edited(overrides={f"system.{key}": value}).edits


def test_another_key_is_refused_with_its_default(edited):
    with pytest.raises(InputError, match=r"system\.n = 120, not 121"):
        edited(overrides={"system.n": 121, "resources.accept_edits": True})


SMALL = """
import dataclasses, enum, functools, importlib, sys, types
from pathlib import Path
import distopt, freud, numba, numpy as np, pydantic
HERE = Path(__file__).parent
{before}
class Mine(distopt.System):
    parameters = ("x",)
    initial = label = lambda *_: None
    {member}
    def advance(self, replicas, segment):
        yield replicas + {used}
"""
# Each holds the number 51 in another way: before the class, as a member, and how it is used.
HIDING_PLACES = [
    ("@dataclasses.dataclass(slots=True)", "k: float = 51", "self.k"),
    ("P = types.MappingProxyType({'k': 51})", "", "P['k']"),
    ("P = {'k': 51}.values()", "", "sum(P)"),
    ("Q = freud.order.Steinhardt(51)", "", "Q.l"),
    ("T = np.ma.masked_greater([1, 60], 51)", "", "T.sum()"),
    ("f = np.frompyfunc(lambda x: 51 * x, 1, 1)", "", "f(1)"),
    ("f = functools.singledispatch(abs)\nf.register(str, lambda x: 51)", "", "f('a')"),
    ("class K(str, enum.Enum):\n A = 'a'\n def f(self): return 51", "k = K.A", "self.k.f()"),
    ("class P(pydantic.BaseModel):\n k: float = 51", "", "P().k"),
    ("@numba.experimental.jitclass([])\nclass J:\n def __init__(self): 51 * self", "", "J()"),
    ("def pair_lj(): return 51", "kind = 'lj'", "globals()['pair_' + self.kind]()"),
    ("class Other(distopt.System):\n def __init__(self): self.k = 51", "", "Other().k"),
    ("", "k = 51", "float('{s.k}'.format(s=self))"),
    ("", "", "np.loadtxt(HERE / 'lib' / 'table.txt')"),
    ("", "", "importlib.import_module('lib.depths').K"),
    ("LIB = HERE / 'lib'\ndef k():\n sys.path.append(LIB)\n import depths", "", "k()"),
    ("np.savez(HERE / 'a', k=51)\nP = np.load(HERE / 'a.npz')", "", "P['k']"),
    ("B = functools.reduce(lambda next, _: [next], range(300), 51)", "", "len(B)"),
]


@pytest.mark.parametrize(("before", "member", "used"), HIDING_PLACES)
def test_a_number_counts_wherever_it_is_kept(tmp_path, before, member, used):
    def config(folder, number):
        source = SMALL.format(before=before, member=member, used=used)
        (folder / "lib").mkdir(parents=True)
        files = {"mine.py": source, "lib/table.txt": "51", "lib/depths.py": "K = 51"}
        for name, text in files.items():
            (folder / name).write_text(text.replace("51", number))
        return distopt.load_config(SETTINGS | {"folder": folder})

    header = header_of(config(tmp_path / "first", "51"))
    assert not resumed(header, config(tmp_path / "moved", "51")).edits
    with pytest.raises(InputError, match="other physics"):
        resumed(header, config(tmp_path / "edited", "62"))


def test_a_file_that_appears_or_goes_is_an_edit(tmp_path):
    used = "(np.loadtxt(HERE / 'k.txt') if (HERE / 'k.txt').exists() else 1)"
    (tmp_path / "mine.py").write_text(SMALL.format(before="", member="", used=used))
    config = distopt.load_config(SETTINGS | {"folder": tmp_path})
    for change in (lambda path: path.write_text("2"), Path.unlink):
        header = header_of(config)
        change(tmp_path / "k.txt")
        with pytest.raises(InputError, match=r"the file k\.txt"):
            resumed(header, config)


def test_a_cached_property_counts_only_if_another_value_is_put_in_its_place(tmp_path):
    member = "k = functools.cached_property(lambda self: 51)"
    (tmp_path / "mine.py").write_text(SMALL.format(before="", member=member, used="self.k"))
    system = build.system(distopt.load_config(SETTINGS | {"folder": tmp_path}))
    config = distopt.load_config(SETTINGS | {"system": system})
    header = header_of(config)
    assert system.k == 51
    assert not resumed(header, config).edits
    system.k = 62
    with pytest.raises(InputError, match=r"self\.k"):
        resumed(header, config)


def test_a_member_that_is_looked_up_by_a_computed_name_counts():
    def config(depth):
        class Pairs(distopt.System):
            parameters, depth_aa = ("x",), depth
            initial = label = lambda *_: None

            def advance(self, replicas, segment):
                yield replicas + getattr(self, "depth_" + "a" * len(segment))

        return distopt.load_config(SETTINGS | {"system": Pairs()})

    assert not resumed(header_of(config(1)), config(1)).edits
    with pytest.raises(InputError, match=r"Pairs\.depth_aa"):
        resumed(header_of(config(1)), config(2))


def test_a_cell_may_be_run_again_but_not_edited():
    def config(old="", new=""):
        cell = {"__name__": "__main__"}
        code = FILES["mine.py"].replace("import forces\nfrom forces import CUTOFF", "")
        code = code.replace("Path(__file__).parent", "None").replace(old, new)
        exec(code.replace('np.loadtxt(HERE / "early.txt")', "[1, 2, 4]"), cell)
        return distopt.load_config(SETTINGS | {"system": cell["Mine"]()})

    header = header_of(config())
    assert not resumed(header, config("\nclass Mine", "\n\n# A remark.\nclass Mine")).edits
    with pytest.raises(InputError, match=r"Mine\.advance"):
        resumed(header, config("total -= 1", "total -= 2"))


def test_a_file_that_is_edited_after_its_import_does_not_stand_for_what_runs(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    config = distopt.load_config(SETTINGS | {"folder": tmp_path})
    build.system(config)
    (tmp_path / "forces.py").write_text(FILES["forces.py"].replace("6", "77"))
    header = header_of(config)  # of the module in memory, as in a notebook
    del sys.modules["forces"]
    with pytest.raises(InputError, match=r"forces\.depth"):
        resumed(header, config)
    del sys.modules["forces"]


def test_a_shipped_system_is_known_by_its_settings():
    header = header_of(distopt.load_config("chain", {"system": Chain(rho=30)}))
    used = Chain(rho=30)
    used.label(used.initial(1, np.random.default_rng(0)))
    assert not resumed(header, distopt.load_config("chain", {"system": used})).edits
    with pytest.raises(InputError, match=r"self\.physics"):
        resumed(header, distopt.load_config("chain", {"system": Chain(rho=40)}))
    header = header_of(distopt.load_config("cones-small"))
    same = {"system.height": 4}
    assert not resumed(header, distopt.load_config("cones-small", same)).edits
    with pytest.raises(InputError, match=r"system\.height = 4\.0, not 5"):
        resumed(header, distopt.load_config("cones-small", {"system.height": 5}))
