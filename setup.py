"""Compiles the Cython modules. Everything else about the package is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if os.environ.get("ITTOD_SANITIZE") else []
HEADERS = [str(path) for path in Path("ittod").rglob("*.pxd")]

setup(
    ext_modules=cythonize(
        [
            Extension(
                ".".join(source.with_suffix("").parts),
                [str(source)],
                depends=HEADERS,
                extra_compile_args=["-O1" if SANITIZE else "-O2", "-g1", *SANITIZE],
                extra_link_args=SANITIZE,
            )
            for source in sorted(Path("ittod").rglob("*.pyx"))
        ],
        build_dir="build/cython",
        compiler_directives={"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True},
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
