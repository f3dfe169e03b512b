"""Compiles the Cython modules. Everything else about the package is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# The core is many small functions, which are fast only when they are inlined past GCC's usual limits.
INLINING = [
    "--param=max-inline-insns-single=1000",
    "--param=large-function-growth=1000",
    "--param=inline-unit-growth=400",
]
# These run once for a feed or for a snapshot, so optimising them would only make the build slower.
COLD = ("layout", "overlap")
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    # Pickling, and Cython's own type of function, would add code to every module and take a third of the compile.
    "auto_pickle": False,
    "binding": False,
    # Plain functions then carry their signatures in this way, and `make lint` compares those with the stubs.
    "embedsignature": True,
    "embedsignature.format": "clinic",
}
HEADERS = [str(path) for path in Path("ittod").rglob("*.pxd")]


def compiler_flags(source: Path) -> list[str]:
    # For `make fuzz` and `make races`. The process brings the sanitizers' libraries, so none is linked here.
    if sanitizers := os.environ.get("ITTOD_SANITIZE"):
        return ["-O1", "-g1", f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"]
    if source.stem in COLD:
        return ["-O0", "-g1"]
    return ["-O2", "-g1", *(INLINING if source.stem == "books" else [])]


def extension(source: Path) -> Extension:
    name = ".".join(source.with_suffix("").parts)
    return Extension(name, [str(source)], depends=HEADERS, extra_compile_args=compiler_flags(source))


if __name__ == "__main__":  # Cython's worker processes may import this file.
    setup(
        ext_modules=cythonize(
            [extension(source) for source in sorted(Path("ittod").rglob("*.pyx"))],
            build_dir="build/cython",
            compiler_directives=DIRECTIVES,
            nthreads=os.cpu_count(),
        ),
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
