"""Kernels that take the processor's widest vectors, against themselves at eight lanes."""

import os
import subprocess
import sys

import pytest
import torch
from samples import SIGMA, noisy_photograph

import torchdenoise as td
from torchdenoise.kernels.cpu.support import wide

NARROW = """
import sys, torch, torchdenoise as td
from torchdenoise.kernels.cpu.support import wide
assert wide.WIDTH == 8
layer, x = torch.load(sys.argv[1], weights_only=False)
torch.save(layer(x), sys.argv[1])
"""


@pytest.mark.skipif(wide.WIDTH == 8, reason="all the other tests run at eight lanes here")
def test_eight_lanes_give_what_sixteen_do(tmp_path):
    layer, x = td.NLBayes(SIGMA), noisy_photograph(45, 70)
    torch.save((layer, x), tmp_path / "case")
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", NARROW, tmp_path / "case"], env=os.environ | avx2, check=True)
    torch.testing.assert_close(torch.load(tmp_path / "case"), layer(x))
