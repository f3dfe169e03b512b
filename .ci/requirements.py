"""Prints one of the lists in pyproject.toml: `build-system`, `dependencies`, or an extra such as `test`."""

import sys
import tomllib

with open("pyproject.toml", "rb") as file:
    settings = tomllib.load(file)
lists = {
    "build-system": settings["build-system"]["requires"],
    "dependencies": settings["project"]["dependencies"],
    **settings["project"]["optional-dependencies"],
}
print(*lists[sys.argv[1]], sep="\n")
