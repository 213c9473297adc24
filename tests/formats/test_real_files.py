"""Files from the wild, whose shapes are known."""

import numpy as np
import pytest
from scipy.io import mmread

import gpujl

SHAPES = {
    "test_glove.txt": (76, 50),
    "word2vec_pre_kv_c": (1750, 10),
    "lee_fasttext.vec": (1762, 10),
    "euclidean_vectors.bin": (2747, 10),
    "utf8-incomplete.bin": (3, 3),
    "utf8-incomplete.dims": (3, 3),
    "siftsmall_learn_256pts.fbin": (256, 128),
    "siftsmall_query.fvecs": (100, 128),
    "bge_float.parquet": (10, 768),
    "snowflake.parquet": (3, 1024),
    "ada2_topics.jsonl": (2, 1536),
    "knn_data.hdf5": (600, 16),
    "model2vec_vocab-quantized.safetensors": (128, 64),
    "openai_webqa_embeddings.csv": (4, 1536),
    "heart_scale": (270, 13),
    "svmlight_multilabel.txt": (3, 20),
}


@pytest.mark.parametrize("name", SHAPES)
def test_every_command_reads_it(cli, data, name):
    path, key = data / "files" / name, ["--key", "train"] * name.endswith("hdf5")
    outputs = ["out.npy", "out.parquet"] + [name] * (name not in list(SHAPES)[-2:])
    audits = set()
    for output in outputs:
        cli("project", path, output, "--dim", 3, *key)
        audits.add(cli("audit", path, output, "--pairs", 500, *key).split("recall")[0])
    assert (len(np.load("out.npy")), gpujl.load("out.npy.gpujl.json").in_dim) == SHAPES[name]
    assert len(audits) == 1  # Each output holds the same vectors.
    assert "recall@" in cli("plan", path, "--rows", 100, *key)


@pytest.mark.parametrize(
    "name, cause",
    [
        ("lfs_pointer.fbin", "Git LFS pointer"),
        ("fasttext_model.bin", "fastText model"),
        ("list_columns.parquet", "ragged"),
        ("vector_null.json", "no row has a vector"),
    ],
)
def test_refusals(cli, data, name, cause):
    assert cause in cli.fails("project", data / "refuse" / name, "out.npy", "--dim", 64)


LAYOUT_MATRIX = np.float32([
    [0.125, -1.5, 2.25, 0.75, 1.25, -0.5],
    [1.125, 0.5, -0.25, 3.75, 0.25, 1.5],
    [-0.375, 2.5, 1.25, -0.5, 2.75, 0.625],
    [0.875, -2.25, 0.5, 1.75, -1.25, 0.375],
])  # fmt: skip


def test_one_matrix_as_different_tools_save_it(cli, data):
    paths = sorted((data / "layouts").iterdir())
    assert len(paths) > 20
    for path in paths:
        sparse = path.suffix == ".mtx"
        x, outputs = mmread(path).toarray() if sparse else LAYOUT_MATRIX, ["a.parquet", path.name]
        cli("project", path, "a.npy", "--dim", 3, "--method", "fjlt", "--force")
        y = np.load("a.npy")
        assert np.allclose(y[~np.isnan(y[:, 0])], gpujl.project(x, 3), atol=1e-5), path
        for output in outputs[: 2 - sparse]:
            cli("project", path, output, "--projection", "a.npy.gpujl.json", "--force")
            cli("project", output, "b.npy", "--dim", 3, "--method", "rotation", "--force")
            assert np.allclose(np.load("b.npy"), gpujl.Rotation(3)(y), atol=1e-5, equal_nan=True), (
                path
            )
