"""Builds the extension modules. All other metadata is in pyproject.toml."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CORE = "src/smoothmean/_core"
# No -march and no -ffast-math: the kernels name their own instruction sets, and need NaN and
# infinity to behave. Fused multiply-adds happen only where the source asks for them.
FLAGS = ["-std=c11", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden"]
# Distributions put -O2 in CFLAGS, which would leave the kernels' loops unvectorized.
if "-fsanitize" not in os.environ.get("CFLAGS", ""):
    FLAGS.append("-O3")


def c_files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path("csrc").rglob(pattern))


def extension(name: str, c_sources: list[str]) -> Extension:
    return Extension(
        f"smoothmean._core.{name}",
        sources=[f"{CORE}/{name}.pyx", *c_sources],
        depends=c_files("*.h"),
        include_dirs=["csrc", numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        extra_compile_args=[*FLAGS, "-pthread"],
        extra_link_args=["-pthread"],
    )


class ParallelBuild(build_ext):
    """setuptools compiles an extension's files one by one, and most of ours are in one."""

    def build_extensions(self) -> None:
        compile_in_turn = self.compiler.compile

        def compile_at_once(sources, **options):
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda one: compile_in_turn([one], **options)[0], sources))

        self.compiler.compile = compile_at_once
        super().build_extensions()


setup(
    cmdclass={"build_ext": ParallelBuild},
    # The exact loop is apart because loading it loads SciPy.
    ext_modules=cythonize(
        [extension("passes", c_files("*.c")), extension("exact", [])],
        build_dir="build/cython",
        include_path=["src"],
    ),
)
