"""New virtual environments, filled without a network.

Other packages are not downloaded again: exactly those that mecbo's metadata asks for are linked in from the
environment that runs the tests. mecbo itself is installed by pip, which checks that none of them is missing.
"""

import os
import subprocess
import sys
import sysconfig
import tomllib
import venv
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def closure(requirements):
    """The names of the distributions that these requirements lead to, without mecbo's own."""
    project, found, seen = PYPROJECT["project"], set(), set()
    waiting = [Requirement(each) for each in requirements]
    while waiting:
        wanted = waiting.pop()
        for extra in {"", *wanted.extras} - {extra for name, extra in seen if name == wanted.name}:
            seen.add((wanted.name, extra))
            if wanted.name == project["name"]:
                needs = project["optional-dependencies"][extra] if extra else project["dependencies"]
            else:
                found.add(wanted.name)
                needs = distribution(wanted.name).requires or ()
            parsed = map(Requirement, needs)
            waiting += [each for each in parsed if not each.marker or each.marker.evaluate({"extra": extra})]
    return sorted(found)


@cache
def top_level(name):
    """What a distribution put in site-packages, by name."""
    installed = distribution(name)
    tops = {line.partition(",")[0].partition("/")[0] for line in installed.read_text("RECORD").splitlines()}
    return {top: installed.locate_file(top) for top in tops - {"..", "__pycache__"}}


class Environment:
    """Its commands run in an empty folder outside the checkout."""

    def __init__(self, folder, *requirements):
        venv.create(folder / "env", symlinks=True)
        self.bin, self.cwd = folder / "env" / "bin", folder / "work"
        self.cwd.mkdir()
        self.variables = {
            name: value for name, value in os.environ.items() if not name.startswith(("MECBO_", "PYTHON"))
        }
        site = Path(sysconfig.get_path("purelib", "venv", {"base": folder / "env"}))
        for name in closure(requirements):
            for top, source in top_level(name).items():
                if not (site / top).is_symlink():
                    (site / top).symlink_to(source)

    def install(self, what):
        pip = [
            sys.executable,
            "-m",
            "pip",
            "--python",
            self.bin / "python",
            "--isolated",
            "--disable-pip-version-check",
        ]
        self._run([*pip, "install", "--no-index", "--no-build-isolation", "--no-compile", what], status=0)

    def run(self, command, *arguments, status=0):
        """All that it printed."""
        return self._run([self.bin / command, *arguments], status)

    def start(self, command, *arguments):
        words = [self.bin / command, *arguments]
        return subprocess.Popen(words, cwd=self.cwd, env=self.variables, stdout=subprocess.PIPE, text=True)

    def _run(self, words, status):
        done = subprocess.run(words, cwd=self.cwd, env=self.variables, capture_output=True, text=True, timeout=600)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr
