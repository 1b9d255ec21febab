"""Scripts in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path


def run_python(script, **environment):
    """The words that it prints. It can import the tests' helpers. `XLA_FLAGS` add to the tests' own."""
    environment["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {environment.get('XLA_FLAGS', '')}".strip()
    environment = os.environ | {"PYTHONPATH": Path(__file__).parent} | environment
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout.split()
