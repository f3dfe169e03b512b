"""Compiles the Cython modules. Everything else about the package is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# For `make fuzz`, with clang. The fuzzer's process brings the sanitizers' libraries, so none is linked here.
FUZZING = ["-O1", "-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all"]
# The core is many small functions, which are fast only when they are inlined past GCC's usual limits.
INLINING = [
    "--param=max-inline-insns-single=1000",
    "--param=large-function-growth=1000",
    "--param=inline-unit-growth=400",
]
HEADERS = [str(path) for path in Path("ittod").rglob("*.pxd")]


def compiler_flags(source: Path) -> list[str]:
    if os.environ.get("ITTOD_FUZZ"):
        return [*FUZZING, "-g1"]
    return ["-O2", "-g1", *(INLINING if source.stem == "books" else [])]


setup(
    ext_modules=cythonize(
        [
            Extension(
                ".".join(source.with_suffix("").parts),
                [str(source)],
                depends=HEADERS,
                extra_compile_args=compiler_flags(source),
            )
            for source in sorted(Path("ittod").rglob("*.pyx"))
        ],
        build_dir="build/cython",
        compiler_directives={"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True},
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
