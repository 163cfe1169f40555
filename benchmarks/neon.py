"""Cross-compile the CPU kernels for 64-bit ARM, and count their vector and scalar arithmetic.

python benchmarks/neon.py [METHOD...] [--cpu apple-m1]

Numba's LLVM IR for a generic processor goes through LLVM's AArch64 back end. Nothing is run on ARM.
"""

import argparse
import gc
import os
import re
import tempfile

TRIPLE = "aarch64-unknown-linux-gnu"
METHODS = (
    "bm3d",
    "nl-bayes",
    "low-rank",
    "nl-means",
    "adaptive-nl-means",
    "bilateral",
    "dct",
    "tv",
    "wavelet",
    "mlp",
)
ARITHMETIC = re.compile(
    r"^\s*f(?:add|sub|mul|mla|mls|n?madd|n?msub|div|sqrt)(?:\.\w+)?\s+(\w).*", re.MULTILINE
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("methods", nargs="*", default=METHODS)
    parser.add_argument("--cpu", default="neoverse-n1", help="Graviton 2 by default")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as cache:  # Cached kernels have no IR.
        os.environ.update(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=cache)
        import torch
        from llvmlite import binding
        from numba.core.dispatcher import Dispatcher

        import torchdenoise as td

        for name in arguments.methods:
            td.create(name, 0.1)(torch.rand(1, 1, 48, 48))

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(TRIPLE).create_target_machine(cpu=arguments.cpu, opt=3)
    for kernel in [thing for thing in gc.get_objects() if type(thing).__mro__.count(Dispatcher)]:
        module = kernel.py_func.__module__
        if not module.startswith("torchdenoise") or kernel.targetoptions.get("no_cpython_wrapper"):
            continue
        for text in kernel.inspect_llvm().values():
            code = binding.parse_assembly(text)
            code.triple, code.data_layout = TRIPLE, str(machine.target_data)
            registers = ARITHMETIC.findall(machine.emit_assembly(code))
            name = f"{module.removeprefix('torchdenoise.kernels.cpu.')}.{kernel.__name__}"
            print(
                f"{name:48} {registers.count('v'):5} vector, {len(registers) - registers.count('v'):4} scalar"
            )


if __name__ == "__main__":
    main()
