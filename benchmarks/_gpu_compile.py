"""The Triton kernels compiled for GPUs that are not here, and what their machine code holds.

A stand-in driver names the target; the arguments and the rest of the way are those of a real draw.
"""

import contextlib
import re
import subprocess
import tempfile
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch
import triton
from scipy import sparse
from scipy.sparse import csgraph
from triton.backends.compiler import GPUTarget

from torchqmc._kernels import Kind, Output
from torchqmc._kernels.gpu import check, halton, launches

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


class Variant(NamedTuple):
    """One piece of machine code. The gather kernel, with `kind=None`, serves every output."""

    kind: Kind | None
    output: Output
    dtype: torch.dtype

    def __str__(self):
        name = "gather" if self.kind is None else f"{self.kind.name}-{self.output.name}".lower()
        return f"{name}-{str(self.dtype).removeprefix('torch.')}"

    def launch(self):
        plan = check.random_plan(self.kind or Kind.XOR, torch.device("cpu"))
        out = torch.empty(len(plan.keys), 100, plan.keys.shape[2], dtype=self.dtype)
        if self.kind is None:
            return launches.gather(plan, torch.arange(100), self.output, out)
        if self.kind == Kind.HALTON:
            return launches.halton_range(plan, halton.digits(plan), 0, 100, self.output, out)
        return launches.linear_range(plan, 0, 100, self.output, out)


def variants():
    """All that a sampler can ask for. GRAY_ADD runs ADD's code; OWEN and HASH are always random."""
    for dtype in (torch.float32, torch.float64):
        for kind in (Kind.XOR, Kind.OWEN, Kind.ADD, Kind.HASH, Kind.HALTON):
            for output in Output:
                if output != Output.EXACT or kind not in (Kind.OWEN, Kind.HASH):
                    yield Variant(kind, output, dtype)
        yield Variant(None, Output.CENTRED, dtype)


@contextlib.contextmanager
def pretend(target):
    """Let Triton take `target` for the current device."""
    driver = SimpleNamespace(
        get_current_device=lambda: target,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: TARGETS[target],
    )
    with mock.patch.object(triton.runtime.driver, "_active", driver):
        yield


def build(launch, target):
    """The compiled kernel that `launch` would run."""
    options = launches.options(launch.registers, amd=TARGETS[target].backend == "hip")
    with pretend(target):
        return launch.kernel.warmup(0, *launch.arguments, grid=(1,), **options)


class Code(NamedTuple):
    """`spilled` is in bytes. An instruction is its address, its text and any branch target."""

    registers: int
    spilled: int
    instructions: list[tuple[int, str, int | None]]

    def main_loop(self):
        """The instructions of the loop that stores, with inner loops counted once."""
        texts = [text for _, text, _ in self.instructions]
        numbers = {at: number for number, (at, _, _) in enumerate(self.instructions)}
        flow = sparse.dok_array((len(texts), len(texts)))
        for number, text in enumerate(texts[:-1]):
            if not re.match(r"BRA 0x|EXIT|RET|s_branch|s_endpgm", text):
                flow[number, number + 1] = 1
        for number, (_, _, to) in enumerate(self.instructions):
            if to is not None:
                flow[number, numbers[min(at for at in numbers if at >= to)]] = 1
        _, loops = csgraph.connected_components(flow.tocsr(), connection="strong")
        main = loops[next(number for number, text in enumerate(texts) if is_store(text))]
        return [text for text, loop in zip(texts, loops, strict=True) if loop == main]


def is_store(text):
    return bool(re.search(r"\bSTG\b|global_store", text))


def is_load(text):
    return bool(re.search(r"\bLDG\b|global_load", text))


def read(kernel, disassemble=True):
    """The machine code of a compiled kernel. Disassembling takes as long as compiling."""
    if "cubin" in kernel.asm:
        return _read_nvidia(kernel.asm["cubin"], ["-sass"] if disassemble else [])
    return _read_amd(kernel)


def _read_nvidia(cubin, flags):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", *flags, file.name]
        text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    usage = {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    instructions = []
    for address, instruction in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", text):
        branch = re.search(r"\bBRA\b.*0x([0-9a-f]+)", instruction)
        instructions.append((int(address, 16), instruction, branch and int(branch[1], 16)))
    return Code(usage["REG"], usage["STACK"] + usage["LOCAL"], instructions)


def _read_amd(kernel):
    text = kernel.asm["amdgcn"]
    usage = {name: int(size) for name, size in re.findall(r"\.(\w+):\s+(\d+)\n", text)}
    lines = text.splitlines()
    labels = {line.split(":")[0]: at for at, line in enumerate(lines) if line.startswith(".LBB")}
    instructions = [
        (at, line.strip(), labels.get(line.split()[-1]) if "branch" in line else None)
        for at, line in enumerate(lines)
        if re.match(r"\t(s|v|global|ds|flat|buffer|scratch)_", line)
    ]
    spilled = 4 * (usage["vgpr_spill_count"] + usage["sgpr_spill_count"])
    return Code(usage["vgpr_count"], spilled + usage["private_segment_fixed_size"], instructions)
