"""Every ``torch.func`` transform, eager, compiled and exported, against a dense ``x @ M.T``."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad

import gpujl

P = gpujl.FJLT(12, 4, seed=5)
M = torch.from_numpy(P.matrix()).float()
X = torch.randn(3, 12, generator=torch.Generator().manual_seed(0))


def loss(f):
    return lambda x: f(x).sin().square().sum()


def tangent(f):
    return lambda x: func.jvp(f, (x,), (x.cos(),))[1]


def dual(f):
    def run(x):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(x, x.cos()))).tangent

    return run


TRANSFORMS = {
    "jvp": tangent,
    "dual numbers": dual,
    "vjp": lambda f: lambda x: func.vjp(f, x)[1](x[:, :4])[0],
    "grad": lambda f: func.grad(loss(f)),
    "vmap": lambda f: lambda x: func.vmap(f, in_dims=1)(x.T),
    "jacfwd": func.jacfwd,
    "jacrev": func.jacrev,
    "hessian": lambda f: func.hessian(loss(f)),
    "vmap of grad": lambda f: func.vmap(func.grad(loss(f))),
    "vmap of jvp": lambda f: func.vmap(tangent(f)),
    "grad of vmap": lambda f: func.grad(loss(func.vmap(f))),
    "grad of grad": lambda f: func.grad(loss(func.grad(loss(f)))),
    "grad of jvp": lambda f: func.grad(loss(tangent(f))),
    "jvp of grad": lambda f: tangent(func.grad(loss(f))),
    "jvp of jvp": lambda f: tangent(tangent(lambda x: f(x).sin())),
    "functionalize": func.functionalize,
    "linearize": lambda f: lambda x: func.linearize(f, x)[1](x.cos()),
}


class Wrapped(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


MODES = {
    "eager": lambda f: f,
    "compiled": lambda f: torch.compile(f, backend="aot_eager", fullgraph=True),
    "exported": lambda f: torch.export.export(Wrapped(lambda x: f(x)), (X * 2,)).module(),
}
# torch fails on the others even where they hold only a matmul, and is then left in disorder.
TRACED = {
    "eager": TRANSFORMS,
    "compiled": [name for name in TRANSFORMS if name not in ("functionalize", "linearize")],
    "exported": ["vmap"]
    + ["jvp", "dual numbers", "vjp", "jvp of jvp"] * (torch.__version__ >= "2.13"),
}


@pytest.mark.parametrize("mode, name", [(mode, name) for mode in MODES for name in TRACED[mode]])
def test_against_a_matmul(mode, name):
    torch.compiler.reset()
    got = MODES[mode](TRANSFORMS[name](lambda x: P(x)))(X)
    torch.testing.assert_close(got, TRANSFORMS[name](lambda x: x @ M.T)(X), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in TRANSFORMS if "vjp" not in name])
def test_transforms_of_an_exported_program(name):
    program = torch.export.export(Wrapped(lambda x: P(x)), (X[0],)).module()
    x, transform = X if "vmap" in name else X[0], TRANSFORMS[name]
    torch.testing.assert_close(transform(program)(x), transform(lambda x: x @ M.T)(x))


def test_tangents_under_the_default_compiler():
    torch.testing.assert_close(torch.compile(lambda a: func.jvp(P, (a,), (a,))[1])(X), P(X))
