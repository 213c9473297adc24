"""Whole commands, start-up included, on files in the page cache. Needs Linux, and 9 GiB of disk."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpujl.formats import npy
from gpujl.jobs.peers import Contender, wall_clock

COMMAND = """
from gpujl.cli import main
assert main() == 0
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
ARROW = """
import numpy as np, pyarrow as pa, pyarrow.parquet as pq
source = pq.ParquetFile("in.parquet", buffer_size=2**20, pre_buffer=False)
values = pa.array(np.random.default_rng(0).random(2**14 * 256, np.float32))
with pq.ParquetWriter("copy", source.schema_arrow, use_dictionary=False) as writer:
    for batch in source.iter_batches(2**14):
        starts = np.arange(len(batch) + 1, dtype=np.int32) * 256
        writer.write(batch.set_column(1, "vector", pa.ListArray.from_arrays(starts, values)))
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    shutil.rmtree(tmp_path)


def process(name, *words):
    def call():
        printed = subprocess.check_output([*map(str, words)], text=True)
        for output in "copy", "out":  # Both sides pay for removing what they wrote.
            for file in os.listdir():
                if file.startswith(output):
                    os.remove(file)
        return printed

    return Contender(name, call)


def project(source, target, dim=256):
    return process("gpujl", sys.executable, "-c", COMMAND, "project", source, target, "--dim", dim)


def write(suffix, x, repeats):
    """``x``, so many times over. Returns the file's name."""
    name, shape = f"in.{suffix}", (repeats * len(x), x.shape[1])
    if suffix == "parquet":
        starts = np.arange(len(x) + 1, dtype=np.int32) * x.shape[1]
        vectors = pa.ListArray.from_arrays(starts, x.ravel())
        table = pa.table({"id": np.arange(len(x)), "vector": vectors})
        with pq.ParquetWriter(name, table.schema, use_dictionary=False) as writer:
            for _ in range(repeats):
                writer.write(table)
    else:
        with open(name, "wb") as file:
            file.write(npy.header(shape, x.dtype) if suffix == "npy" else np.uint32(shape))
            file.writelines([x] * repeats)
    os.sync()
    return name


@pytest.mark.parametrize(
    "suffix, gib", [("npy", 1), ("npy", 4), ("fbin", 4), ("parquet", 1), ("parquet", 4)]
)
def test_large_files(race, note, batch, suffix, gib):
    name = write(suffix, batch(768), 4 * gib)
    ours = project(name, f"out.{suffix}")
    if suffix == "parquet":
        peer = process("pyarrow", sys.executable, "-c", ARROW), "0.83"
    else:
        peer = process("cp", "cp", "--reflink=never", name, "copy"), "0.67"
    note(f"peak memory on {gib} GiB of {suffix}: {int(ours.call().split()[-1]) >> 10} MiB")
    race(f"{gib} GiB {suffix}, 768->256", ours, peer, laps=1 if suffix == "parquet" else 3)


def test_word2vec_text(race, batch):
    with open("in.vec", "w") as file:
        lines = [" ".join(f"{value:.6f}" for value in row) for row in batch(300, 1000).tolist()]
        file.write("40000 300\n")
        file.writelines(f"word{i} {lines[i % 1000]}\n" for i in range(40_000))
    load = "from gensim.models import KeyedVectors as K; K.load_word2vec_format('in.vec')"
    peer = process("gensim loading it", sys.executable, "-c", load)
    race(
        "word2vec text, 40,000 x 300, to npy",
        project("in.vec", "out.npy", 100),
        (peer, "3"),
        laps=2,
    )


READERS = {
    ("jsonl", "pyarrow"): "import pyarrow.json as j; j.read_json('in.jsonl')",
    ("jsonl", "polars"): "import polars as pl; pl.read_ndjson('in.jsonl')",
    ("csv", "pyarrow"): "import pyarrow.csv as c; c.read_csv('in.csv')",
    ("csv", "polars"): "import polars as pl; pl.read_csv('in.csv')",
}


@pytest.mark.parametrize("suffix", ["jsonl", "csv"])
def test_text(race, batch, suffix):
    """The peers only read. gpujl projects and writes too."""
    rows = [",".join(map(str, row)) for row in batch(768, 1000) / 28]
    line = '{{"id": "doc{}", "embedding": [{}]}}\n' if suffix == "jsonl" else "doc{},{}\n"
    with open(f"in.{suffix}", "w") as file:
        file.write(
            ",".join(["id", *(f"d{i}" for i in range(768))]) + "\n" if suffix == "csv" else ""
        )
        file.writelines(line.format(i, rows[i % 1000]) for i in range(100_000))
    peers = [
        (process(f"{name} reading it", sys.executable, "-c", code), "1")
        for (kind, name), code in READERS.items()
        if kind == suffix
    ]
    race(f"{suffix}, 100,000 x 768, to npy", project(f"in.{suffix}", "out.npy"), *peers, laps=2)


def test_first_projection(note, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = "import numpy, gpujl; gpujl.project(numpy.ones((10, 768), 'f'), 256)"
    cold, *warm = (wall_clock(process("", sys.executable, "-c", code).call) for _ in range(4))
    note(f"a new process, to its first projection: {min(warm):.2f} s; with no cache {cold:.1f} s")
