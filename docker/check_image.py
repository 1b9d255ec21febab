"""Build the CPU image without a container engine, and try it as an operator would. Run it as root on Debian.

It needs buildah, mmdebstrap and iproute2. The base images are a stand-in: Debian with its own Python 3.11 and the
wheels of the dependencies. Only this CPU's level of x86-64 is compiled, unless `--all-levels` is given.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RECIPE = ROOT / "docker" / "Dockerfile.cpu"

# The container has namespaces of its own with nothing but loopback, a read-only root, and a volume.
ENTER = """set -e
ip link set lo up
mount --bind "$1" "$1"
mount --bind "$2" "$1/data"
mount --rbind /dev "$1/dev"
mount -t proc proc "$1/proc"
mount -o remount,bind,ro "$1"
root=$1 user=$3
shift 3
exec chroot --userspec="$user:$user" "$root" "$@"
"""
ASK = """import http.client, json, sys
connection = http.client.HTTPConnection("127.0.0.1", 8000, timeout=60)
connection.request("POST" if sys.argv[2:] else "GET", *sys.argv[1:])
print(connection.getresponse().read().decode())"""


def run(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout.strip()


def make_base(folder):
    sources = [
        path
        for path in (Path("/etc/apt/sources.list"), *Path("/etc/apt/sources.list.d").glob("debian*"))
        if path.exists()
    ]
    packages = "--include=python3,python3-venv,python-is-python3,passwd"
    run("mmdebstrap", "--quiet", "--variant=minbase", packages, "bookworm", folder, *sources)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    wanted += project["project"]["optional-dependencies"]["otel"]
    wheels = "--only-binary=:all:", "--python-version=3.11", "--dest", folder / "wheels"
    run(sys.executable, "-m", "pip", "download", "--quiet", *wheels, *wanted)
    (folder / "etc" / "pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")


def own_level():
    flags = Path("/proc/cpuinfo").read_text().split()
    return "x86-64-v4" if "avx512vl" in flags else "x86-64-v3" if "avx2" in flags else "x86-64-v2"


def build(scratch):
    """Give the image's root folder and its settings."""
    buildah = ["buildah", "--storage-driver=vfs", f"--root={scratch}/images", f"--runroot={scratch}/run"]
    make_base(scratch / "base")
    run(*buildah, "add", "--quiet", base := run(*buildah, "from", "scratch"), scratch / "base", "/")
    run(*buildah, "config", "--env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin", base)
    run(*buildah, "commit", "--quiet", "--rm", base, "stand-in")
    for name in re.findall(r"^FROM (\S+)", RECIPE.read_text(), re.MULTILINE):
        run(*buildah, "tag", "stand-in", name)
    levels = [] if "--all-levels" in sys.argv else [f"--build-arg=CPU_LEVELS={own_level()}"]
    options = "--isolation=chroot", "--pull-never", "--format=docker", "--tag=wickgraph", *levels
    run(*buildah, "bud", *options, f"--file={RECIPE}", ROOT)
    settings = json.loads(run(*buildah, "inspect", "--type=image", "wickgraph"))["Docker"]["config"]
    return Path(run(*buildah, "mount", run(*buildah, "from", "--pull-never", "wickgraph"))), settings


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


class Container:
    def __init__(self, root, volume, settings):
        self.settings = settings
        self.environment = dict(each.split("=", 1) for each in settings["Env"])
        self.environment |= {"WICKGRAPH_PORT": "tcp://127.0.0.1:9", "http_proxy": "http://127.0.0.1:9"}
        self.environment["HOME"] = "/home/wickgraph"
        self.log = volume.with_suffix(".log")
        command = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c", ENTER, "-"]
        with self.log.open("w") as log:
            arguments = [root, volume, settings["User"], *settings["Cmd"]]
            self.process = subprocess.Popen([*command, *arguments], env=self.environment, stderr=log)
        children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children")
        self.pid = int(wait_until(children.read_text, 10))

    def status(self, name):
        return re.search(rf"^{name}:\s*(.*)", Path(f"/proc/{self.pid}/status").read_text(), re.MULTILINE)[1].split()

    def execute(self, *command):
        inside = [
            "nsenter",
            f"--target={self.pid}",
            "--net",
            "--mount",
            "--root",
            "--wd",
            f"--setuid={self.settings['User']}",
        ]
        return subprocess.run([*inside, *command], env=self.environment, capture_output=True, text=True, timeout=90)

    def is_healthy(self):
        assert self.process.poll() is None, self.log.read_text()
        return self.execute(*self.settings["Healthcheck"]["Test"][1:]).returncode == 0

    def ask(self, path, *body):
        return self.execute("python3", "-c", ASK, path, *map(json.dumps, body)).stdout

    def stop(self):
        os.kill(self.pid, signal.SIGTERM)
        assert self.process.wait(10) == 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            os.kill(self.pid, signal.SIGKILL)
        self.process.wait()


def check(root, settings, volume):
    volume.mkdir()
    shutil.chown(volume, int(settings["User"]))
    started, graph = time.monotonic(), {"lattice": "square", "shape": [8, 8]}
    with Container(root, volume, settings) as container:
        wait_until(container.is_healthy, 60)
        print(f"The image is ready after {time.monotonic() - started:.1f} s.")
        assert container.status("Uid")[0] == settings["User"] != "0" and container.status("NSpid")[-1] == "1"
        assert "Read-only" in container.execute("touch", "/home/wickgraph/file").stderr
        graph_id = json.loads(container.ask("/v1/graphs", graph))["id"]
        cold = {"model": "ising", "graph": graph, "weights": [-1, 1, 1, 1] * 28, "beta": list(range(5, 205))}
        assert len(json.loads(container.ask("/v1/evaluate", cold | {"outputs": ["grad"]}))["grad"]) == 200
        assert "energy" in container.ask(
            "/v1/ground-state", {name: cold[name] for name in ("model", "graph", "weights")}
        )
        assert "wickgraph_compiles_total 0.0" in container.ask("/metrics") and not list(volume.glob("compiled/*/*"))
        container.stop()
    assert all(json.loads(line)["level"] in ("info", "warning") for line in container.log.read_text().splitlines())
    with Container(root, volume, settings) as container:
        wait_until(container.is_healthy, 60)
        request = {"model": "dimer", "graph": graph_id, "outputs": ["exact"]}
        assert json.loads(container.ask("/v1/evaluate", request))["exact"] == ["12988816"]
    with Container(root, volume, settings) as container:  # SIGTERM before it is ready
        wait_until(lambda: int(container.status("SigCgt")[0], 16) >> (signal.SIGTERM - 1) & 1, 30)
        container.stop()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(*build(Path(scratch)), Path(scratch) / "volume")
    print("The image builds, starts, answers and stops.")
