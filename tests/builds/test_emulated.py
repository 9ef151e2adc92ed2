"""This build's own AVX-512 and VNNI kernels, on any x86 machine with AVX2."""

import struct
from pathlib import Path

import pytest
import torch
from helpers import ROOT, run, tool

HERE = Path(__file__).parent
LOAD_ADDRESS = 0x400000  # of a static program, as rom.S expects
SETTINGS = """
cpu: model={model}, reset_on_triple_fault=0
memory: guest=256, host=256
romimage: file=rom
optramimage1: file=memory, address={address:#x}
port_e9_hack: enabled=1
display_library: term
sound: driver=dummy
panic: action=fatal
log: log
"""


def linked(program, instruction_set, *more):
    builds = (ROOT / "build").glob(f"torch-{torch.__version__}-*/CMakeFiles")
    objects = max(builds, key=lambda folder: (folder.parent / ".ninja_log").stat().st_mtime)
    parts = "architecture/* support/memory support/interrupt factorize/cpu/truncate multiply/cpu/*"
    parts += " fuse/cpu/*"
    paths = [
        *(x for part in parts.split() for x in objects.glob(f"raw_objects.dir/csrc/{part}.cpp.o")),
        *objects.glob(f"kernels_{instruction_set.upper()}.dir/**/*.o"),
    ]
    includes = f"-I{ROOT / 'csrc'}", f"-isystem{Path(torch.__file__).parent / 'include'}"
    flags = "-std=c++20", "-O2", "-static", f"-DCHECKED_SET={instruction_set}", "-DTRIALS=24"
    run(tool("g++"), *flags, *includes, HERE / "check_kernels.cpp", *more, *paths, "-o", program)
    return program


def as_loaded(program):
    """An ELF file's segments, each at its place in memory."""
    file, memory = program.read_bytes(), bytearray()
    (table,), (size, count) = (
        struct.unpack_from("<Q", file, 32),
        struct.unpack_from("<2H", file, 54),
    )
    for header in range(table, table + size * count, size):
        kind, _, offset, address, _, length = struct.unpack_from("<2I4Q", file, header)
        if kind == 1:
            memory = memory.ljust(address - LOAD_ADDRESS, b"\0") + file[offset : offset + length]
    return memory


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bochs")
    program = linked(folder / "check", "avx512", ROOT / "csrc/simd/dot_product.cpp")
    (folder / "memory").write_bytes(as_loaded(program))
    run("gcc", "-c", HERE / "rom.S", "-o", folder / "rom.o")
    run("objcopy", "-O", "binary", "-j", ".text", folder / "rom.o", folder / "rom")
    (folder / "commands").write_text("continue\nquit\n")  # Debian's Bochs starts in its debugger
    return folder


@pytest.mark.parametrize(
    ("model", "ending"), [("corei7_skylake_x", ""), ("corei7_icelake_u", ", with a dot product")]
)
def test_avx512_under_bochs(machine, model, ending):
    (machine / "settings").write_text(SETTINGS.format(model=model, address=LOAD_ADDRESS))
    command = (
        "timeout",
        "-s",
        "KILL",
        "300",
        tool("bochs"),
        "-q",
        "-f",
        "settings",
        "-rc",
        "commands",
    )
    done = run(*command, cwd=machine, check=False, TERM="vt100")
    assert f"right on 16 lanes{ending}\n" in done.stdout


def test_avx_vnni(tmp_path):
    program = linked(tmp_path / "check", "avx2", HERE / "play_avx_vnni.cpp")
    assert run(program).stdout == "right on 8 lanes, with a dot product\n"
