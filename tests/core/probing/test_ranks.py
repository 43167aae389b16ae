import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import uses_kernels
from tests.scripts.ranks import CHECKS


@uses_kernels
@pytest.mark.slow
def test_two_ranks_on_loopback(tmp_path):
    command = [sys.executable, "-m", "tests.scripts.ranks", tmp_path]
    env = os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1), "OMP_NUM_THREADS": "1"}
    root = Path(__file__).parents[3]
    done = subprocess.run(command, cwd=root, env=env, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(f"passed {check.__name__}" in done.stdout for check in CHECKS)
