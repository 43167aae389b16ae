"""Runs a program as a new user would: in its own process, in an empty folder, with no cache."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Runs the program in sys.argv as if the modules in its first argument were not installed.
_WITHOUT = """
import runpy, sys
sys.modules.update(dict.fromkeys(sys.argv[1].split(",")))
sys.argv = sys.argv[2:]
if sys.argv[0] == "-m":
    runpy.run_module(sys.argv.pop(1), run_name="__main__")
else:
    runpy.run_path(sys.argv[0], run_name="__main__")
"""


class Newcomer:
    def __init__(self, home):
        self.folder, self.cache = home / "work", home / "cache"
        self.folder.mkdir()

    def python(self, *arguments, without=()):
        """The finished process. It imports this checkout's package, installed or not."""
        hidden = ["-c", _WITHOUT, ",".join(without)] if without else []
        env = {"XDG_CACHE_HOME": str(self.cache), "PYTHONPATH": str(ROOT), "TQDM_DISABLE": "1"}
        return subprocess.run(
            [sys.executable, *hidden, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | env,
            capture_output=True,
            encoding="utf-8",
            timeout=900,
        )

    def example(self, name, *flags):
        """What the example prints. It must succeed, with no RuntimeWarning."""
        done = self.python("-Werror::RuntimeWarning", ROOT / f"examples/{name}.py", *flags)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout
