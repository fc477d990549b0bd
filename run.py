"""Usage: `python run.py example` or `python run.py tests`, each in an environment of its own.

Needs only Python. The environment is .venv, beside this file. Further arguments go to pytest.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TASKS = {
    "example": ("data", ["examples/bundesliga.py"]),
    "tests": ("test", ["-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "loadfile"]),
}


def environment_with(extra: str) -> Path:
    """The environment's Python, once the package and this extra are installed in it."""
    folder = ROOT / ".venv"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    installed, wanted = folder / f"installed-{extra}.toml", (ROOT / "pyproject.toml").read_text()
    if not installed.exists() or installed.read_text() != wanted:
        print(f"Installing jaxglmm[{extra}] in {folder} ...", flush=True)
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]"], cwd=ROOT, check=True
        )
        installed.write_text(wanted)
    return python


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxglmm needs Python 3.11 or later.")
    if not arguments or arguments[0] not in TASKS:
        sys.exit(__doc__)
    extra, command = TASKS[arguments[0]]
    return subprocess.run([environment_with(extra), *command, *arguments[1:]], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
