"""The kernels compile to machine code for real GPUs, within their registers."""

from functools import cache

import pytest

PARTS = 8


@cache
def variants():
    from device import nvrtc

    return list(nvrtc.every_variant().items())


def check(variant, threads, arch):
    from device import nvrtc

    built = nvrtc.compile_kernel(variant, arch)
    assert -(-built.registers // 8) * 8 * threads <= 65536, variant
    if arch in ("sm_80", "sm_90") and "double" not in str(variant):
        assert built.spilled <= 16, variant  # ptxas gives up a few words to fit one more block.


@pytest.mark.parametrize("part", range(PARTS))
def test_every_variant_compiles_for_sm_80(software, part):
    for variant, threads in variants()[part::PARTS]:
        check(variant, threads, "sm_80")


@pytest.mark.parametrize("offset, arch", list(enumerate(["sm_75", "sm_90", "sm_100", "sm_120"])))
def test_a_spread_compiles_for_other_devices(software, offset, arch):
    each_file = {item[0].name: item for item in variants()[offset::3]}
    assert len(each_file) >= 9
    for variant, threads in [*each_file.values(), *variants()[offset::43]]:
        check(variant, threads, arch)


def test_every_kernel_file_is_launched(software):
    from gpujl.backends.cupy.sources import FOLDER

    assert {variant.name for variant, _ in variants()} == {f.stem for f in FOLDER.glob("*.cu")}
