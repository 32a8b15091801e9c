"""Compile each kernel for GPUs, which needs no driver, and print what it takes of them as JSON.

    python -m tests.compile_kernels [BLOCK]

The arguments are those with which combo launches the kernels, in graphs of BLOCK states.
"""

import inspect
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction, mangle_type

from combo.gpu_check.kernels import samples
from combo.gpu_check.synthetic import random_speech, random_system

CUOBJDUMP = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"


def launches(block):
    """Yield each kernel with its arguments by name, and its options. None is run."""
    random, recorded = np.random.default_rng(0), []
    JITFunction.run = lambda kernel, *positional, grid, warmup, **named: recorded.append(
        (kernel, positional, named)
    )
    system = random_system(100, random)
    for sample in samples(system, random_speech(system, 0.2, random)):
        is_of_states = sample.name not in ("Mixture scores", "Numerator")
        launch = getattr(sample.operator._kernels(), sample.operator.name)
        launch(block if is_of_states else 32, *sample.arguments)
    for kernel, positional, named in recorded:
        options = {"num_warps": named.pop("num_warps", 4)}
        yield kernel, inspect.signature(kernel.fn).bind(*positional, **named).arguments, options


def usage(kernel, arguments, options, capability):
    """Compile ``kernel``, and return its registers, and its bytes of spills and shared memory."""
    constants = {param.name: arguments[param.name] for param in kernel.params if param.is_constexpr}
    signature = {
        name: "constexpr" if name in constants else mangle_type(value, specialize=False)
        for name, value in arguments.items()
    }
    target = GPUTarget("cuda", capability, 32)
    compiled = triton.compile(ASTSource(kernel, signature, constants), target, options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        dump = [CUOBJDUMP, "-res-usage", file.name]
        text = subprocess.run(dump, capture_output=True, text=True, check=True).stdout
    registers, spilled = map(int, re.search(r"REG:(\d+) STACK:(\d+)", text).groups())
    sizes = {"registers": registers, "spilled": spilled, "shared": compiled.metadata.shared}
    return {"kernel": kernel.__name__, "sm": capability, **constants, **options, **sizes}


if __name__ == "__main__":
    for launch in launches(int(sys.argv[1]) if sys.argv[1:] else 4096):
        for capability in (80, 90):
            print(json.dumps(usage(*launch, capability)), flush=True)
