import numpy as np
import pytest

import gpujl
from gpujl.jobs.peers import Contender, ours


@pytest.mark.parametrize("d, k", [(768, 256), (1536, 256), (4096, 512)])
def test_headline(race, batch, limit, matmul, d, k):
    p, x = gpujl.FJLT(d, k), batch(d)
    out = np.empty((len(x), k), x.dtype)
    peers = (matmul(p, x, out), ""), (limit(x, out), "0.63, aim 0.83")
    race(f"FJLT {d}->{k}", ours(p, x, out), *peers, x=x)


def test_torch_forward_and_backward(race, batch):
    import torch

    x = torch.from_numpy(batch(4096)).requires_grad_()
    upstream = torch.from_numpy(batch(512, len(x)))

    def step(name, layer):
        return Contender(name, lambda: torch.autograd.grad(layer(x), x, upstream))

    linear = torch.nn.Linear(4096, 512, bias=False).requires_grad_(False)
    layer = gpujl.torch.RandomProjection(gpujl.FJLT(4096, 512))
    race(
        "torch, both passes, 4096->512",
        step("gpujl", layer),
        (step("nn.Linear", linear), "8"),
        laps=3,
    )
