"""The arguments that both GPU back ends give their kernels for codes."""

from typing import Any

import numpy as np

from gpujl.arrays import DeviceView
from gpujl.backends.cuda import memory
from gpujl.backends.protocol import Library
from gpujl.maps import LinearMap, codes


def grid_arguments(library: Library, m: LinearMap) -> dict[str, Any]:
    coding = m.coding
    assert coding
    centre = memory.table(library, (coding, m.out_dim), lambda: codes.centre(coding, m.out_dim))
    return {"step": np.float32(codes.STEPS[coding.bits]), "centre": centre}


def query_arguments(library: Library, queries: codes.Queries, rows: DeviceView) -> dict[str, Any]:
    """The arrays among them must be kept until the launch."""
    vectors = np.pad(queries.vectors, ((0, 0), (0, -queries.vectors.shape[1] % 32)))
    weights = zip(("of_product", "of_squares", "of_original"), queries.weights, strict=True)
    return {
        "count": len(rows),
        "size": rows.shape[1] - 12,
        "vectors": library.upload(vectors),
        "pitch": vectors.shape[1],
        "terms": library.upload(np.ascontiguousarray(queries.terms)),
        "metric": queries.metric,
        **{name: np.float32(weight) for name, weight in weights},
    }
