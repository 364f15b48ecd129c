"""Set up a virtual environment in this checkout, and run something in it.

    python3 bootstrap.py run [ARGUMENTS]     python -m dsim
    python3 bootstrap.py test [ARGUMENTS]    the tests
    python3 bootstrap.py lint                ruff and mypy
    python3 bootstrap.py docs                builds the manual in site/
    python3 bootstrap.py notebooks [--save]  runs the notebooks
    python3 bootstrap.py bench NAME          benchmarks/NAME.py

It needs only Python 3.11 or later. Each version of Python gets an environment of its own.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv" / "{}.{}".format(*sys.version_info)
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def python(*arguments: str) -> None:
    if code := subprocess.call([PYTHON, *arguments], cwd=ROOT):
        sys.exit(code)


def install(extra: str) -> None:
    """Does nothing if this was installed before, from the same pyproject.toml."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = HOME / f"installed-{extra}-{digest[:16]}"
    if stamp.exists():
        return
    print(f"Installing into {HOME.relative_to(ROOT)} ...", file=sys.stderr, flush=True)
    venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
    target = f".[{extra}]" if extra else "."
    python("-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target)
    stamp.touch()


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("dsim needs Python 3.11 or later.")
    command, *rest = sys.argv[1:] or [""]
    if command == "run":
        install("")
        python("-m", "dsim", *rest)
    elif command == "test":
        install("test")
        python("-m", "pytest", "-q", "--numprocesses=auto", "--dist=worksteal", *rest)
    elif command == "lint":
        install("lint")
        python("-m", "ruff", "check")
        python("-m", "ruff", "format", "--check")
        python("-m", "mypy")
    elif command == "docs":
        install("docs")
        python("-m", "mkdocs", "build", "--strict", *rest)
    elif command == "notebooks":
        install("notebooks")
        python("notebooks/run.py", *rest)
    elif command == "bench" and rest:
        install("bench")
        python(f"benchmarks/{rest[0]}.py", *rest[1:])
    else:
        print(__doc__)
        sys.exit(0 if command in ("-h", "--help") else 2)


if __name__ == "__main__":
    main()
