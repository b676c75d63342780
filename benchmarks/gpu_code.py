"""What each Triton kernel costs, read from its machine code. No GPU is needed, and none is timed.

Instructions and loads are those of the loop that stores, for each value that a thread writes.
"""

import _common
import _gpu_compile as aot
import torch

WIDE = (".64", "dwordx2")


def values(loop):
    return sum(map(aot.is_store, loop))


def moved_bytes(loop, is_access):
    accesses = [text.split("[")[0] for text in loop if is_access(text)]
    return sum(8 if any(wide in text for wide in WIDE) else 4 for text in accesses) / values(loop)


def row(variant, targets):
    codes = [aot.read(aot.build(variant.launch(), target)) for target in targets]
    registers = " / ".join(str(code.registers) for code in codes)
    spilled = sum(code.spilled for code in codes)
    if variant.kind is None:  # its loops run once for each digit of the index
        return [variant, "-", variant.dtype.itemsize, "-", registers, spilled]
    loops = [code.main_loop() for code in codes]
    counts = " / ".join(f"{len(loop) / values(loop):.0f}" for loop in loops)
    written, read = (moved_bytes(loops[0], access) for access in (aot.is_store, aot.is_load))
    return [variant, counts, written, read, registers, spilled]


def main():
    parser = _common.parser(__doc__)
    parser.add_argument(
        "--targets", nargs="+", choices=list(aot.TARGETS), default=list(aot.TARGETS)
    )
    targets = parser.parse_args().targets
    print(f"Triton {aot.triton.__version__}, torch {torch.__version__}: {' / '.join(targets)}\n")
    header = ["kernel", "instructions", "bytes written", "bytes read", "registers", "spilled"]
    _common.print_table(header, (row(variant, targets) for variant in aot.variants()))


if __name__ == "__main__":
    main()
