"""Binary formats. What gpujl writes is read back by the format's own library."""

import json
import struct
import zipfile
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
from scipy import sparse

import gpujl
from gpujl.formats import base

X = np.random.default_rng(0).standard_normal((30, 12), np.float32)
IDS = np.arange(30) * 7
CPU = "--dim", 4, "--backend", "cpu"


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(base, "CHUNK_BYTES", 700)


def projected(x=X):
    return gpujl.project(x, 4)


def vecs(x):
    return b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in x)


def diskann(x):
    return struct.pack("<II", *x.shape) + x.tobytes()


@pytest.mark.parametrize(
    "name, pack", [("a.fvecs", vecs), ("a.fbin", diskann), ("a", vecs), ("a.bin", diskann)]
)
def test_plain_floats(cli, name, pack):
    Path(name).write_bytes(pack(X))
    cli("project", name, "out", *CPU)
    assert Path("out").read_bytes() == pack(projected())
    assert "cannot hold float16" in cli.fails("project", name, "half", *CPU, "--dtype", "float16")


@pytest.mark.parametrize(
    "name, pack, dtype",
    [("a.bvecs", vecs, "u1"), ("a.u8bin", diskann, "u1"), ("a.i8bin", diskann, "i1")],
)
def test_plain_bytes(cli, name, pack, dtype):
    x = (X * 40).astype("i1").view(dtype)
    Path(name).write_bytes(pack(x))
    assert "8-bit" in cli.fails("project", name, "out" + Path(name).suffix, *CPU)
    cli("project", name, "out.npy", *CPU)
    assert np.array_equal(np.load("out.npy"), projected(x))


def test_plain_refusals(cli):
    for name, content, cause in [
        ("a.fvecs", vecs(X)[:-52] + struct.pack("<i", 5) + bytes(48), "row 30 has width 5"),
        ("a.fbin", struct.pack("<II", 2**31, 2**20) + bytes(99), "2147483648 x 1048576"),
        ("a.bin", diskann(X.view("u1")), "--format u8bin or --format i8bin"),
        ("a.ivecs", vecs(X), "ids of neighbours"),
        ("a.fbin", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.bin", b"\xba\x16\x4f\x2f" + bytes(99), "fastText model"),
        ("a.pkl", b"\x80\x04\x95\x05\0\0\0\0\0\0\0}\x94.", "pickle"),
    ]:
        Path(name).write_bytes(content)
        assert cause in cli.fails("project", name, "out.npy", *CPU)


def save_hdf5(path, tensors):
    with h5py.File(path, "w") as file:
        file.update(tensors)


def load_hdf5(path):
    with h5py.File(path) as file:
        return {name: data[()] for name, data in file.items()}


CONTAINERS = {
    "a.npz": (lambda path, t: np.savez_compressed(path, **t), lambda path: dict(np.load(path))),
    "a.safetensors": (
        lambda path, t: safetensors.numpy.save_file(t, path),
        safetensors.numpy.load_file,
    ),
    "a.h5": (save_hdf5, load_hdf5),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_keep_their_other_tensors(cli, name):
    save, load = CONTAINERS[name]
    tensors = {
        "train": X,
        "test": X[:7].astype("e"),
        "ids": IDS,
        "neighbors": np.ones((7, 3), "i4"),
    }
    save(name, tensors)
    refusal = cli.fails("project", name, "out", *CPU)
    assert "--key" in refusal and "train (12 wide)" in refusal and "test (12 wide)" in refusal
    both = "--key", "train", "--key", "test"
    assert "one --key" in cli.fails("project", name, "out.npy", *CPU, *both)
    assert "keys differ" in cli.fails(
        "project", name, "out", *CPU, "--key", "test", "--key", "neighbors"
    )
    Path(name).rename("nameless")
    cli("project", "nameless", "out", *CPU, *both)
    got, expected = (
        load("out"),
        tensors | {"train": projected(), "test": projected(tensors["test"])},
    )
    assert got.keys() == expected.keys()
    assert all(np.array_equal(got[k], v) and got[k].dtype == v.dtype for k, v in expected.items())
    cli("project", "nameless", "out.parquet", *CPU, "--key", "train")
    assert pq.read_table("out.parquet").to_pydict() == {
        "ids": IDS.tolist(),
        "train": projected().tolist(),
    }


def test_safetensors_bfloat16_and_metadata(cli):
    x = X[:, :11].astype(ml_dtypes.bfloat16)
    safetensors.numpy.save_file({"w": x, "scale": np.ones(3)}, "a.safetensors", {"by": "me"})
    cli("project", "a.safetensors", "b.safetensors", *CPU)
    with safetensors.safe_open("b.safetensors", "np") as file:
        assert file.metadata() == {"by": "me"} and np.array_equal(
            file.get_tensor("w"), projected(x)
        )


def test_hdf5_groups_attributes_and_links(cli):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("g/x", data=X, dtype=">f4", compression="gzip").attrs["unit"] = "m"
        file.update({"g/names": ["é"] * 30, "link": h5py.SoftLink("/g/x")})
        file.attrs["distance"] = "angular"
    cli("project", "a.h5", "b.h5", *CPU)
    with h5py.File("b.h5") as file:
        assert np.array_equal(file["link"], projected()) and file["g/names"].asstr()[0] == "é"
        assert (file["g/x"].attrs["unit"], file.attrs["distance"]) == ("m", "angular")


def test_npz_in_fortran_order_beside_a_pickle(cli):
    np.savez("a.npz", x=np.asfortranarray(X), notes=np.array([{}], object))
    cli("project", "a.npz", "b.npz", *CPU)
    assert np.array_equal(np.load("b.npz")["x"], projected())
    assert zipfile.ZipFile("a.npz").read("notes.npy") == zipfile.ZipFile("b.npz").read("notes.npy")


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_sparse_npz(cli, form):
    x = sparse.csr_array(X * (X > 0))
    sparse.save_npz("a.npz", x.asformat(form))
    assert "holds sparse vectors" in cli.fails("project", "a.npz", "b.npz", *CPU)
    cli("project", "a.npz", "b.npy", *CPU)
    assert np.array_equal(np.load("b.npy"), gpujl.project(x, 4, method="sparse"))


def save_ipc(opener):
    def save(table, path):
        with opener(path, table.schema) as writer:
            writer.write_table(table, 11)

    return save


TABLES = {
    "a.parquet": (pq.write_table, pq.read_table),
    "a.arrow": (save_ipc(pa.ipc.new_file), lambda path: pa.ipc.open_file(path).read_all()),
    "a.arrows": (save_ipc(pa.ipc.new_stream), lambda path: pa.ipc.open_stream(path).read_all()),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("kind", [pa.list_, pa.large_list, lambda item: pa.list_(item, 12)])
def test_tables_keep_their_other_columns_and_nulls(cli, name, kind):
    save, load = TABLES[name]
    gap = [i in (0, 13) for i in range(30)]
    vectors = pa.array(
        [None if null else row for row, null in zip(X, gap, strict=True)], kind(pa.float32())
    )
    features = {"info": {"features": {"v": {"length": 12}, "id": {}}}}
    columns = {"id": IDS, "v": vectors, "tokens": [[1] * (i % 3 + 1) for i in range(30)]}
    table = pa.table(columns, metadata={"huggingface": json.dumps(features), "by": "me"})
    save(table, name)
    assert "2 rows had no vector" in cli("project", name, "out", *CPU)
    got = load("out")
    assert (
        got.drop_columns("v").equals(table.drop_columns("v"))
        and got.column_names == table.column_names
    )
    assert got["v"].to_pylist() == [
        None if null else row for row, null in zip(projected().tolist(), gap, strict=True)
    ]
    assert type(got["v"].type) is type(vectors.type) and got.schema.metadata[b"by"] == b"me"
    assert b"length" not in got.schema.metadata[b"huggingface"]
    cli("project", name, "out.npy", *CPU)
    assert np.isnan(np.load("out.npy")).all(axis=1).tolist() == gap


@pytest.mark.parametrize(
    "columns, cause",
    [
        ({"v": [[1.0, 2], [3.0]]}, "row 2 has 1 values, not 2"),
        ({"v": [[1.0, 2], None, [3.0, None]]}, "row 3 of v holds a null element"),
        ({"v": pa.array([None], pa.list_(pa.float32()))}, "no row has a vector"),
        ({"a": [[1.0, 2]], "b": [[1.0, 2, 3]]}, "a (2 wide), b (3 wide)"),
        ({"id": [1]}, "no column holds lists"),
    ],
)
def test_table_refusals(cli, columns, cause):
    pq.write_table(pa.table(columns), "a.parquet")
    assert cause in cli.fails("project", "a.parquet", "b.parquet", *CPU)


@pytest.mark.parametrize("name", [*CONTAINERS, *TABLES, "a.npy", "a.fbin", "a.fvecs"])
def test_truncation_is_reported(cli, name):
    x = X[:3, :4]
    if name in TABLES:
        TABLES[name][0](pa.table({"v": x.tolist()}), name)
    elif name in CONTAINERS:
        CONTAINERS[name][0](name, {"x": x.copy()})
    elif name == "a.npy":
        np.save(name, x)
    else:
        Path(name).write_bytes((vecs if name == "a.fvecs" else diskann)(x))
    whole = Path(name).read_bytes()
    # fvecs has no count of its rows, and a stream may omit its 8-byte end mark.
    cuts = [
        n for n in range(1, len(whole) - 8, 1 + len(whole) // 150) if name != "a.fvecs" or n % 20
    ]
    for cut in cuts:
        Path(name).write_bytes(whole[:cut])
        assert name in cli.fails("project", name, "out.npy", "--dim", 2)
