"""Scripts in a process of their own."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


def run_python(script, seconds=600, **environment):
    """The words that it prints. It can import the tests' helpers. `XLA_FLAGS` add to the tests' own."""
    environment["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {environment.get('XLA_FLAGS', '')}".strip()
    environment = os.environ | {"PYTHONPATH": Path(__file__).parent} | environment
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=seconds)
    assert done.returncode == 0, f"exit status {done.returncode}: {done.stderr[-4000:]}"
    return done.stdout.split()


def run_without_network(*arguments):
    """Python in a network namespace that has nothing but loopback, which is the only place where tests start Ray."""
    isolated = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    has_tools = find_spec("ray") and shutil.which("unshare")
    if not (has_tools and subprocess.run([*isolated, "true"], capture_output=True).returncode == 0):
        pytest.skip("needs the ray extra, iproute2 and network namespaces")
    environment = os.environ | {"PYTHONPATH": Path(__file__).parent, "RAY_USAGE_STATS_ENABLED": "0"}
    command = [*isolated, sys.executable, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-5000:]
