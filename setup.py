"""Builds the extension modules. All other metadata is in pyproject.toml."""

import os
import re
import shlex
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# isort: split
# This is the copy that setuptools provides, once it has been imported.
from distutils.ccompiler import CCompiler, new_compiler

CORE = "src/smoothmean/_core"
GENERATED = "build/cython"
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
SUPPORTED = r"(linux|macosx-[\d.]+)-(x86_64|aarch64|arm64|universal2)|win-amd64"
# No -march and no -ffast-math: the kernels name their own instruction sets, and need NaN and
# infinity to behave. Fused multiply-adds happen only where the source asks for them.
FLAGS = ["-std=c11", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-pthread"]
# Microsoft's compiler lacks the vector types that the kernels are written in, so Windows gets the
# Clang that comes with Zig. Without -mcpu, Zig would use every instruction of this machine.
ZIG = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu", "-mcpu=baseline"]


def stop_if_unsupported() -> None:
    system = sysconfig.get_platform() + ("" if sys.maxsize > 2**32 else " with a 32-bit Python")
    if not re.fullmatch(SUPPORTED, system) and not os.environ.get("SMOOTHMEAN_TRY_BUILD"):
        sys.exit(
            "smoothmean supports Linux and macOS on x86-64 and ARM64, and Windows on x86-64, "
            f"not {system}: set SMOOTHMEAN_TRY_BUILD=1 to try all the same."
        )


def tuning(source: str) -> list[str]:
    """The flags that override Python's own, and the -O2 that distributions put in CFLAGS."""
    given = os.environ.get("CFLAGS", "").split()
    # Debug information would take a third of the time and five sixths of the size.
    debug = [] if any(flag.startswith("-g") for flag in given) else ["-g0"]
    if any(flag.startswith(("-fsanitize", "--coverage")) for flag in given):
        return debug
    # Below -O3 the kernels' loops stay rolled. Cython's long output gains nothing above -O2.
    return [*debug, "-O2" if Path(source).is_relative_to(GENERATED) else "-O3"]


def c_files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path("csrc").rglob(pattern))


def extension(name: str, c_sources: list[str]) -> Extension:
    return Extension(
        f"smoothmean._core.{name}",
        sources=[f"{CORE}/{name}.pyx", *c_sources],
        depends=c_files("*.h"),
        include_dirs=["csrc", numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        libraries=["m"],
        extra_compile_args=FLAGS,
        extra_link_args=["-pthread"],
    )


def zig_compiler(usual: CCompiler) -> CCompiler:
    """A compiler for Windows that searches the same folders as the `usual` one."""
    zig = new_compiler(compiler="unix")
    zig.set_executables(
        compiler_so=[*ZIG, *shlex.split(os.environ.get("CFLAGS", ""))],
        linker_so=[*ZIG, "-shared", "-s", *shlex.split(os.environ.get("LDFLAGS", ""))],
    )
    zig.set_include_dirs(usual.include_dirs)
    zig.set_library_dirs([folder for folder in usual.library_dirs if Path(folder).is_dir()])
    zig.macros = [*usual.macros, ("_USE_MATH_DEFINES", None), ("MS_WIN64", ""), ("NDEBUG", None)]
    return zig


class ParallelBuild(build_ext):
    """setuptools compiles an extension's files one by one. Here all files share one queue."""

    def build_extensions(self) -> None:
        if sysconfig.get_platform() == "win-amd64":
            self.compiler = zig_compiler(self.compiler)
        compile_in_turn = self.compiler.compile

        def compile_at_once(sources, extra_postargs, **options):
            def compile_one(source):
                flags = [*extra_postargs, *tuning(source)]
                return compile_in_turn([source], extra_postargs=flags, **options)[0]

            # The kernels take longest, so they start first.
            queue = sorted(sources, key=lambda source: Path(source).parent.name != "simd")
            return sorted(pool.map(compile_one, queue))

        self.compiler.compile = compile_at_once
        self.parallel = len(self.extensions)
        with ThreadPoolExecutor(CORES) as pool:
            super().build_extensions()


# Cython's worker processes may import this file.
if __name__ == "__main__":
    stop_if_unsupported()
    setup(
        cmdclass={"build_ext": ParallelBuild},
        # The exact loop is apart because loading it loads SciPy.
        ext_modules=cythonize(
            [extension("passes", c_files("*.c")), extension("exact", [])],
            build_dir=GENERATED,
            include_path=["src"],
            nthreads=CORES,
        ),
    )
