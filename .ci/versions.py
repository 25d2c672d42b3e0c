"""Print the `newest` or `oldest` supported Python of this machine, or `pins` for the oldest dependencies."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).resolve().parent.parent / "pyproject.toml").read_text())["project"]
LEAST = tuple(map(int, PROJECT["requires-python"].removeprefix(">=").split(".")))
# Only a final CPython that can make environments will do. A pyenv shim of an inactive version fails too.
PROBE = """
import ensurepip, sys, sysconfig
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(*sys.version_info[:3], sys.executable)
"""


def pythons():
    """The supported interpreters on PATH and in pyenv, oldest first."""
    paths = [
        sys.executable,
        *(path for folder in os.get_exec_path() for path in Path(folder).glob("python3*")),
    ]
    if shutil.which("pyenv"):
        root = subprocess.check_output(["pyenv", "root"], text=True).strip()
        paths += Path(root).glob("versions/*/bin/python3")
    found = []
    for path in paths:
        if re.fullmatch(r"python[\d.]*", Path(path).name) and os.access(path, os.X_OK):
            result = subprocess.run([path, "-c", PROBE], capture_output=True, text=True)
            if result.returncode == 0:
                *version, executable = result.stdout.strip().split(" ", 3)
                found.append((tuple(map(int, version)), executable))
    return sorted(entry for entry in found if entry[0] >= LEAST)


def newest_python():
    return pythons()[-1][1]


def oldest_python():
    version, executable = pythons()[0]
    if version[:2] != LEAST:
        print(f"Python {LEAST[0]}.{LEAST[1]} is not installed; testing with {executable}", file=sys.stderr)
    return executable


def pins():
    return [requirement.replace(">=", "==") for requirement in PROJECT["dependencies"]]


if __name__ == "__main__":
    print({"newest": newest_python, "oldest": oldest_python, "pins": lambda: " ".join(pins())}[sys.argv[1]]())
