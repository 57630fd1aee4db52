"""Compiles the Triton kernels for real GPUs, which needs none, and reads the machine code.

The interpreter cannot show what this does: there, a minimum always keeps NaN, and nothing spills.
"""

import re
import subprocess
import types

import devices
import pytest

torch = pytest.importorskip("torch")
triton = pytest.importorskip("triton")

from triton.backends.compiler import GPUTarget  # noqa: E402

from smoothmean._for_integrations.array_api import Rule  # noqa: E402

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
# An H100 can issue about 40 instructions for each float32 that its memory delivers.
MOST_INSTRUCTIONS_A_VALUE = 30


@pytest.fixture
def compile_for(monkeypatch, tmp_path):
    """Goes through our own launch, so the kernel is specialized just as it would be on that GPU."""
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))

    def compile_for(target, name, n, dtype=torch.float32, outliers=0, gentle=False):
        driver = types.SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
            get_current_target=lambda: TARGETS[target],
        )
        monkeypatch.setattr(triton.runtime.driver, "_active", driver)
        monkeypatch.setattr(torch.version, "hip", "6.4" if target == "gfx942" else None)
        kernels, compiled = devices.copy_of_the_kernels(interpreted=False), []
        function = getattr(kernels, name)
        run = function.run
        function.run = lambda *args, warmup, **more: compiled.append(
            run(*args, warmup=True, **more)
        )
        x, rule = torch.empty(1, n, 1024, dtype=dtype), Rule(0.01, outliers, gentle, False)
        if name == "mean_kernel":
            kernels.means_of(x, rule)
        else:
            kernels.slopes_of(x, x[:, 0], rule)
        return compiled[0], kernels.settings(n, rule)

    return compile_for


def cuobjdump(compiled, option, folder):
    (path := folder / "kernel.cubin").write_bytes(compiled.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, option, path]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def assert_sound(compiled, folder):
    """Minima and maxima keep NaN, and all values stay in registers."""
    if "cubin" in compiled.asm:
        assert set(re.findall(r"FMNMX\S*", cuobjdump(compiled, "-sass", folder))) == {"FMNMX.NAN"}
        assert "STACK:0 SHARED:0 LOCAL:0" in cuobjdump(compiled, "-res-usage", folder)
    else:
        # This GPU's minimum and maximum drop NaN, so its compiler must add a test to each pair that
        # is put in order. A band alone has 19 pairs, for each of a thread's four columns.
        asked_for = set(re.findall(r"arith\.((?:min|max)\w+f)\b", compiled.asm["ttir"]))
        assert asked_for == {"minimumf", "maximumf"}
        assert len(re.findall(r"v_cmp_[ou]_f32", compiled.asm["amdgcn"])) >= 19 * 4
        assert re.search(r"\.vgpr_spill_count:\s+0\n", compiled.asm["amdgcn"])
        assert re.search(r"\.private_segment_fixed_size:\s+0\n", compiled.asm["amdgcn"])


@pytest.mark.parametrize(
    ("target", "name", "dtype", "gentle"),
    [
        ("sm_80", "mean_kernel", "bfloat16", True),
        ("sm_80", "slopes_kernel", "float16", False),
        ("sm_90", "slopes_kernel", "float32", True),
        ("gfx942", "mean_kernel", "float32", False),
        ("gfx942", "slopes_kernel", "bfloat16", True),
    ],
)
def test_nan_is_kept_and_nothing_spills(compile_for, tmp_path, target, name, dtype, gentle):
    compiled, _ = compile_for(target, name, 13, getattr(torch, dtype), gentle=gentle)
    assert_sound(compiled, tmp_path)


@pytest.mark.parametrize(
    ("n", "outliers", "gentle"), [(8, 0, False), (32, 0, False), (32, 0, True), (241, 6, False)]
)
def test_instructions_for_each_value(compile_for, tmp_path, n, outliers, gentle):
    """Of the whole kernel, the fit included, on sm_90."""
    compiled, settings = compile_for("sm_90", "mean_kernel", n, outliers=outliers, gentle=gentle)
    assert_sound(compiled, tmp_path)
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?) ?;", cuobjdump(compiled, "-sass", tmp_path))
    code = {int(address, 16): text for address, text in lines if text != "NOP"}
    jumps = [(int(text.split()[-1], 16), at) for at, text in code.items() if "BRA" in text]
    ((start, end),) = [(to, at) for to, at in jumps if to < at]  # the one loop, over the bands
    loop = [text for address, text in code.items() if start <= address <= end]

    columns, bands = settings["BLOCK"] // 128, (n - settings["HEAD"]) // settings["BAND"]
    executed = len(code) + (bands - 1) * len(loop)
    assert executed / (n * columns) <= MOST_INSTRUCTIONS_A_VALUE
    # Each row is read once, by one load for all of a thread's columns.
    loads = re.findall(r"LDG\.E\.?(\d*)", " ".join(code.values()))
    assert loads == [str(32 * columns)] * (settings["HEAD"] + settings["BAND"])
