"""Compile the Triton kernels for GPUs that need not be here, and print what each one needs.

    python benchmarks/gpu_kernels.py [sm_75 sm_80 sm_90 gfx942] [--brief] [--only PATTERN]

Layers run forward and backward on meta tensors, so the kernels are specialised just as for a real call. It
fails if one spills registers, needs more than the 48 KB of shared memory that every GPU has, or is not the
binary that the check on its first use runs.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

import torchdenoise as td
from torchdenoise.kernels import backend, gpu
from torchdenoise.kernels.gpu import trust
from torchdenoise.methods.mlp.config import SHIPPED
from torchdenoise.methods.mlp.denoising import mlp_denoise
from torchdenoise.methods.mlp.network import PatchNetwork

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
TRAINED = td.Bilateral, td.TotalVariation, td.DCT, td.NLMeans, td.BM3D, td.NLBayes
SHARED_BYTES = 48 * 1024
SIGMA, GREY, COLOUR, MOVIE = 25 / 255, (1, 1, 256, 256), (1, 3, 256, 256), (1, 1, 12, 64, 64)


class GuidedInBfloat16(PatchNetwork):
    """A layer would ask the absent device whether it has bfloat16."""

    def forward(self, x):
        return mlp_denoise(self, x, x.new_ones(1, 1, 1, 1), 5, x, torch.bfloat16)


class Guided(td.NLMeans):
    def forward(self, x):
        return super().forward(x[:, :1], guide=x)


#: Between them, these calls launch every kernel in each of its forms.
CALLS = {
    "bilateral": (lambda: td.Bilateral(SIGMA), COLOUR),
    "tv": (lambda: td.TotalVariation(SIGMA), COLOUR),
    "dct": (lambda: td.DCT(SIGMA), COLOUR),
    "nl-means": (lambda: td.NLMeans(SIGMA), COLOUR),
    "nl-means, best": (lambda: td.NLMeans(SIGMA, preset="best"), COLOUR),
    "adaptive-nl-means": (lambda: td.AdaptiveNLMeans(SIGMA), COLOUR),
    "nl-means-3d": (lambda: td.NLMeans3D(SIGMA), MOVIE),
    "bm3d": (lambda: td.BM3D(SIGMA), COLOUR),
    "nl-bayes, smallest and largest patches": (lambda: td.NLBayes(SIGMA, patch_size=(4, 13)), GREY),
    "nl-bayes-3d, small patches": (lambda: td.NLBayes3D(SIGMA, patch_size=4, patch_depth=1), MOVIE),
    "blind, grey": (td.NoiseClinic, GREY),
    "mlp": (lambda: td.MLPDenoiser(SIGMA), COLOUR),
}
#: Other sizes of the same forms.
MORE_CALLS = {
    "bilateral, grey": (lambda: td.Bilateral(SIGMA), GREY),
    "bilateral, 200 channels": (lambda: td.Bilateral(SIGMA), (1, 200, 50, 50)),
    "tv, one pixel": (lambda: td.TotalVariation(SIGMA), (1, 1, 1, 1)),
    "dct, empirical": (lambda: td.DCT(SIGMA, mode="empirical", aggregation="uniform", preset="fast"), GREY),
    "nl-means, grey": (lambda: td.NLMeans(SIGMA), GREY),
    "nl-means, 5 channels": (lambda: td.NLMeans(SIGMA), (1, 5, 50, 51)),
    "nl-means, guided": (lambda: Guided(SIGMA), (1, 32, 50, 51)),
    "nl-means, pixelwise": (lambda: td.NLMeans(2 * SIGMA, mode="pixelwise"), GREY),
    "nl-means, strong noise": (lambda: td.NLMeans(2 * SIGMA), COLOUR),
    "bm3d, fast": (lambda: td.BM3D(SIGMA, preset="fast"), (2, 1, 101, 103)),
    "nl-bayes": (lambda: td.NLBayes(SIGMA), COLOUR),
    "nl-bayes, grey": (lambda: td.NLBayes(SIGMA), GREY),
    "nl-bayes, strong noise": (lambda: td.NLBayes(2 * SIGMA), COLOUR),
    "nl-bayes-3d": (lambda: td.NLBayes3D(SIGMA), MOVIE),
    "blind": (td.NoiseClinic, COLOUR),
    "guided-mlp, bfloat16": (lambda: GuidedInBfloat16(SHIPPED[3].with_guide(), 3), COLOUR),
    "mlp, grey": (lambda: td.MLPDenoiser(SIGMA), GREY),
}


class Needs(NamedTuple):
    call: str
    kernel: str
    registers: int
    shared_bytes: int
    spilled_bytes: int
    checked: bool

    @property
    def fits(self) -> bool:
        return self.checked and self.spilled_bytes == 0 and self.shared_bytes <= SHARED_BYTES


class AbsentDriver(NamedTuple):
    """As much of a driver as Triton asks for before it launches."""

    target: GPUTarget

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return self.target

    def get_current_stream(self, device):
        return None


class Launching(TorchDispatchMode):
    """On meta tensors an operator only makes its outputs. This goes on to launch its kernels."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        outputs = operation(*args, **kwargs or {})
        if operation.namespace == "torchdenoise":
            gpu.launcher(operation.overloadpacket.__name__)(outputs, *args)
        return outputs


def compiled_by(run: Callable[[], object]) -> dict[str, tuple[str, CompiledKernel]]:
    """The name and the binary of each kernel that `run` would launch, by its hash."""
    launch, compiled = triton.JITFunction.run, {}

    def compile_only(kernel, *args, grid, warmup, **kwargs):
        binary = launch(kernel, *args, grid=grid, warmup=True, **kwargs)
        compiled[binary.hash] = kernel_name(kernel), binary

    with patch.object(triton.JITFunction, "run", compile_only), td.use_backend("triton"), Launching():
        run()
    return compiled


def kernel_name(kernel) -> str:
    return f"{kernel.fn.__module__.rpartition('.')[2]}.{kernel.fn.__name__}"


def infer_and_train(layer: torch.nn.Module, shape: tuple[int, ...]) -> None:
    x = torch.empty(shape, device="meta")
    layer(x)
    if isinstance(layer, TRAINED):
        layer(x.requires_grad_()).sum().backward()


def compile_calls(target: str, calls: dict) -> Iterator[Needs]:
    triton.runtime.driver.set_active(AbsentDriver(TARGETS[target]))
    seen = set()
    for call, (build, shape) in calls.items():
        with patch.object(backend, "is_trusted", return_value=True) as asked:
            compiled = compiled_by(partial(infer_and_train, build().to("meta").requires_grad_(False), shape))
        checked = {}
        for operation, device, gradients, *variant in {question.args for question in asked.call_args_list}:
            checked |= compiled_by(
                partial(trust.probed, operation, variant, gradients, device, torch.float32)
            )
        for key, (name, binary) in compiled.items():
            if key not in seen or key not in checked:
                seen.add(key)
                registers, spilled = registers_and_spills(binary.asm)
                yield Needs(call, name, registers, binary.metadata.shared, spilled, key in checked)


def registers_and_spills(code: dict) -> tuple[int, int]:
    """For each thread. Any memory of its own counts as spilled."""
    if "amdgcn" in code:
        report, fields = code["amdgcn"], (r"\.vgpr_count:", r"\.private_segment_fixed_size:")
    else:
        with tempfile.TemporaryDirectory() as folder:
            (cubin := Path(folder, "kernel.cubin")).write_bytes(code["cubin"])
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin]
            report, fields = subprocess.check_output(command, text=True), ("REG:", "STACK:", "LOCAL:")
    registers, *spilled = (int(re.search(field + r"\s*(\d+)", report)[1]) for field in fields)
    return registers, sum(spilled)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("targets", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--only", default="", metavar="PATTERN", help="the calls whose names match this")
    parser.add_argument("--brief", action="store_true", help="each kernel in its main forms only")
    arguments = parser.parse_args()
    calls = CALLS if arguments.brief else CALLS | MORE_CALLS
    chosen = {name: call for name, call in calls.items() if re.search(arguments.only, name)}
    print("| target | call | kernel | registers | shared bytes | spilled bytes | checked |")
    print("|---" * 7 + "|")
    all_fit = True
    for target in arguments.targets:
        for needs in compile_calls(target, chosen):
            print("|", " | ".join(map(str, (target, *needs))), "|", flush=True)
            all_fit &= needs.fits
    sys.exit(0 if all_fit else "a kernel spills, needs too much shared memory, or is not checked")
