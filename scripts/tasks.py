"""Set up, run and test the project, on any system: python scripts/tasks.py setup|run|test|lowest [ARGUMENTS]

setup   makes .venv and installs the project into it. It does nothing while pyproject.toml is unchanged.
run     runs the main simulation experiment. Arguments go to `oscr simulate`.
test    lints, type-checks, checks the import contracts and runs the tests. Arguments go to pytest.
lowest  runs the tests on the oldest release of each dependency that pyproject.toml allows, in .venv-lowest.
"""

from __future__ import annotations  # so that an old Python gets as far as the message about it

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV, OLDEST_PYTHON = ROOT / ".venv", (3, 11)
TORCH = "torch==2.13.0"
"""The tested release: a bare version range can pull a build of several GB."""
# One process to a core, so each keeps to one thread. The tests start many Pythons, which share compiled modules.
FOR_TESTS = {"OMP_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}


def program(name: str, venv: Path = VENV) -> str:
    return str(venv / "Scripts" / f"{name}.exe" if os.name == "nt" else venv / "bin" / name)


def call(*words: str, **variables: str) -> None:
    if code := subprocess.call(words, cwd=ROOT, env={**os.environ, **variables}):
        sys.exit(code)


def is_new_enough(python: str) -> bool:
    try:
        return not subprocess.call([python, "-c", f"import sys; sys.exit(sys.version_info < {OLDEST_PYTHON})"])
    except OSError:
        return False


def make_venv(venv: Path) -> None:
    """One that is too old, or whose Python has gone, is made again."""
    if is_new_enough(program("python", venv)):
        return
    if not is_new_enough(python := os.environ.get("PYTHON", sys.executable)):
        sys.exit(f"{python} is not Python 3.11 or later. Install one, and run this with it or name it in PYTHON.")
    call(python, "-m", "venv", "--clear", str(venv))


def install(venv: Path, *requirements: str) -> None:
    call(program("python", venv), "-m", "pip", "install", "--quiet", "--no-compile", *requirements)


def setup(arguments: list[str]) -> None:
    make_venv(VENV)
    project, installed = ROOT / "pyproject.toml", VENV / "installed.toml"
    if installed.exists() and installed.read_bytes() == project.read_bytes():
        return
    print("Installing into .venv (a few minutes, once)", flush=True)
    install(VENV, TORCH)
    install(VENV, "--editable", ".[dev]")
    # Compiling only the modules that oscr imports takes seconds, and compiling all that pip installed takes a minute.
    call(program("python"), "-c", "import oscr_torch._public, torch.utils.tensorboard, hydra", **FOR_TESTS)
    shutil.copyfile(project, installed)


def run(arguments: list[str]) -> None:
    setup([])
    sys.exit(subprocess.call([program("oscr"), "simulate", *arguments]))


def run_tests(venv: Path, arguments: list[str]) -> None:
    call(program("pytest", venv), "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", *arguments, **FOR_TESTS)


def test(arguments: list[str]) -> None:
    setup([])
    call(program("ruff"), "check", ".")
    call(program("ruff"), "format", "--check", ".")
    call(program("lint-imports"), "--no-cache")
    # mypy uses one core for most of a minute, so the tests start beside it.
    with subprocess.Popen([program("mypy")], cwd=ROOT) as types:
        run_tests(VENV, arguments)
    sys.exit(types.returncode)


def lowest_releases(project: str) -> list[str]:
    """Of all that users install. `project` is the text of pyproject.toml."""
    import tomllib

    table = tomllib.loads(project)["project"]
    extras = [own for name, listed in table["optional-dependencies"].items() if name != "dev" for own in listed]
    return [re.sub(r">=([^,]+).*", r"==\1", own) for own in (*table["dependencies"], *extras)]


def lowest(arguments: list[str]) -> None:
    make_venv(venv := ROOT / ".venv-lowest")
    install(venv, *lowest_releases((ROOT / "pyproject.toml").read_text(encoding="utf-8")), "--editable", ".[dev]")
    # Old releases warn of each other's deprecated parts, and old jaxtyping starts too late to check shapes in the tests.
    run_tests(venv, ["-W", "ignore::DeprecationWarning", "-o", "addopts=", "-m", "not slow", *arguments])


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (setup, run, test, lowest)}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    try:
        tasks[sys.argv[1]](sys.argv[2:])
    except KeyboardInterrupt:
        sys.exit(130)
