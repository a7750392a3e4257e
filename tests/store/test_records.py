import json

import numpy as np
import pytest
import toys
import zarr
from scipy import sparse

import distopt
from distopt import DistoptError, InputError
from distopt.store import records as records_module
from distopt.store.records import Records


@pytest.fixture
def records(tmp_path):
    made = Records.create(tmp_path / "store.zarr", {})
    made.write("a/first", {"note": 1}, {"values": np.arange(1, 9)})
    return made


def read(records, name):
    return records.array(name, "values", records.attributes(name))


def test_a_record_without_its_marker_does_not_exist(records, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            records_module, "_stored_bytes", lambda _: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        records.write("a/second", {}, {"values": np.ones(3)})
    assert (records.path / "a/second/values").exists() and records.attributes("a/second") is None
    records.write("a/second", {}, {"values": np.ones(2)})
    assert read(records, "a/second").tolist() == [1, 1]


@pytest.mark.parametrize("damage", [lambda p: p.unlink(), lambda p: p.write_bytes(b"junk")])
def test_a_lost_or_damaged_chunk_is_never_read_as_zeros(records, damage):
    damage(records.path / "a/first/values/c.0")
    with pytest.raises(DistoptError, match="a/first is damaged"):
        read(records, "a/first")


def test_a_newer_format_is_refused(records):
    metadata = json.loads((records.path / "zarr.json").read_text())
    metadata["attributes"]["version"] += 1
    (records.path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="Upgrade distopt"):
        Records(records.path)


def test_the_local_models_open_with_plain_zarr_and_equal_a_recount(finished):
    folder = finished[0]
    ((_, models),) = zarr.open_group(folder / "store.zarr", mode="r")["models"].groups()
    again = distopt.local_models(folder, {"model.refine": False}, between=True)  # counted anew
    entries = models["entries"][:]
    assert tuple(models.attrs["states"]) == again[0].states
    assert models["nodes"][:].tolist() == [[*each.parameters.values()] for each in again]
    for node, expected in enumerate(again):
        own = entries[:, 0] == node
        counts, probabilities = (
            sparse.coo_array((models[key][:][own], entries[own, 1:].T), (4, 4)).toarray()
            for key in ("counts", "probabilities")
        )
        assert (counts == expected.counts.toarray()).all()
        assert np.allclose(probabilities * counts.sum(axis=1, keepdims=True), counts)
    assert models["counts"][:].sum() == sum(
        s.frames[:, 1:].size for s in toys.stored_samples(folder)
    )
