"""Real Slurm on a few hosts that are made of Linux namespaces. It needs root, on Debian 12 or 13.

Each host has its own name, address, processes, /tmp and /dev/shm. All share /home and can read the
clone. Nothing leads out of their network, and all ends with the process that called `enter`.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

CLONE = Path(__file__).resolve().parent.parent
HOSTS = ("one", "two", "three")
# Debian 12's own Slurm does not start without cgroups, so Debian 13's is laid over /usr.
PACKAGES = "slurmctld slurmd slurm-client slurm-wlm-basic-plugins munge libmunge2 libhwloc15 libc6"
SLURM_CONF = f"""\
ClusterName=test
SlurmctldHost={HOSTS[0]}
SlurmUser=root
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=10
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SlurmdTimeout=20
StateSaveLocation=/tmp/slurm
SlurmdSpoolDir=/tmp/slurm
SlurmctldPidFile=/tmp/slurmctld.pid
SlurmdPidFile=/tmp/slurmd.pid
MinJobAge=3600
GresTypes=gpu
NodeName={",".join(HOSTS)} CPUs=2 RealMemory=4000 Gres=gpu:2
PartitionName=all Nodes=ALL Default=YES
"""

# Each host answers at this address itself, and notes what was asked in /home/asked.
METADATA = "169.254.169.254"
CLOUD = f"""
import socket
server = socket.create_server(("{METADATA}", 80))
while True:
    with server.accept()[0] as client, open("/home/asked", "ab") as notes:
        notes.write(client.makefile("rb").readline())
"""


def shell(command):
    return subprocess.run(
        ["bash", "-ec", command], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def enter(folder):
    """Starts the calling script again within the outer namespaces, and does not return outside."""
    if os.getpid() == 1:
        return
    if not (folder / "slurm").exists():
        _download(folder)
    spaces = "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"
    os.execvp("unshare", ["unshare", *spaces, sys.executable, *sys.argv])


def _download(folder):
    """From the mirror that this machine uses, without touching its own packages."""
    mirror = re.search(r"URIs: (\S+)", Path("/etc/apt/sources.list.d/debian.sources").read_text())[
        1
    ]
    (apt := folder / "apt").joinpath("partial").mkdir(parents=True, exist_ok=True)
    key = "/usr/share/keyrings/debian-archive-keyring.gpg"
    (folder / "sources.list").write_text(f"deb [signed-by={key}] {mirror} trixie main\n")
    places = {"Etc::SourceList": folder / "sources.list", "Etc::SourceParts": "-"}
    places |= {"State::Lists": apt, "Cache": apt}
    get = shlex.join(["apt-get", "-qq", *(f"-oDir::{key}={to}" for key, to in places.items())])
    shell(f"cd {shlex.quote(str(apt))}; {get} update; {get} download {PACKAGES}")
    for package in apt.glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", package, apt / "unpacked"], check=True)
    for daemon in (apt / "unpacked/usr/sbin").glob("*-wlm"):
        daemon.with_name(daemon.name.removesuffix("-wlm")).symlink_to(daemon.name)
    (apt / "unpacked").rename(folder / "slurm")


class Bed:
    """The hosts, with Slurm running. Within the namespaces, `folder`/home is /home."""

    def __init__(self, folder):
        self._first_processes = {}
        (folder / "home").mkdir(exist_ok=True)
        (folder / "slurm.conf").write_text(SLURM_CONF)
        (folder / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
        (folder / "gres.conf").write_text("Name=gpu File=/dev/null,/dev/zero\n")  # none is opened
        (folder / "cloud.py").write_text(CLOUD)
        (folder / "clone").mkdir(exist_ok=True)
        shell(f"""
            mount --bind {shlex.quote(str(folder))} /mnt
            mount --bind {shlex.quote(str(CLONE))} /mnt/clone
            mount -t overlay -o lowerdir=/mnt/slurm/usr:/usr none /usr
            mount -t tmpfs none /sys/fs/cgroup
            ip link add switch up type bridge""")
        for name in HOSTS:
            self._boot(name)
        self.on(HOSTS[0], "slurmctld")
        for name in HOSTS:
            self.on(name, "slurmd")
            self.on(
                name, f"ip address add {METADATA}/32 dev lo; python /mnt/cloud.py &>/dev/null &"
            )

    def on(self, name, command):
        """Runs a shell command in a host's /home, and returns what it prints."""
        variables = {
            "HOME": "/home",
            "LANG": "C.UTF-8",
            "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/bin",
            "SLURM_CONF": "/mnt/slurm.conf",
            "RAY_USAGE_STATS_REPORT_URL": f"http://{METADATA}/usage",
        }
        inside = ["nsenter", f"--target={self._first_processes[name]}", "-n", "-m", "-u", "-p"]
        clean = ["env", "-i", *map("=".join, variables.items()), "bash", "-ec", f"cd; {command}"]
        return shell(shlex.join([*inside, *clean]))

    def cut_power(self, name):
        """The others are told nothing, not even that their connections have closed."""
        shell(f"ip link set {name} down")
        os.kill(self._first_processes.pop(name), signal.SIGKILL)

    def _boot(self, name):
        address, clone = f"10.17.0.{HOSTS.index(name) + 1}", shlex.quote(str(CLONE))
        # As Debian sets it up, a host's own name leads to a loopback address.
        known = [f"10.17.0.{n} {other}" for n, other in enumerate(HOSTS, 1) if other != name]
        cloud = f"{METADATA} metadata.google.internal"
        Path(f"/mnt/hosts-{name}").write_text(
            "\n".join(["127.0.0.1 localhost", f"127.0.1.1 {name}", *known, cloud, ""])
        )
        boot = f"""
            hostname {name}
            mount --bind /mnt/hosts-{name} /etc/hosts
            mount --bind /mnt/home /home
            mount -t tmpfs none /tmp
            mount -t tmpfs none /dev/shm
            mkdir -p /tmp/slurm {clone}
            mount --bind /mnt/clone {clone}
            echo ready
            sleep infinity & wait"""
        spaces = "--net", "--mount", "--uts", "--pid", "--fork", "--mount-proc"
        outer = subprocess.Popen(["unshare", *spaces, "bash", "-ec", boot], stdout=subprocess.PIPE)
        assert outer.stdout.readline() == b"ready\n"
        self._first_processes[name] = first = int(shell(f"ps -o pid= --ppid {outer.pid}"))
        shell(f"""
            ip link add {name} type veth peer name eth0 netns {first}
            ip link set {name} master switch up""")
        self.on(
            name, f"ip link set lo up; ip address add {address}/24 dev eth0; ip link set eth0 up"
        )


def wait_for(what, condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"Gave up waiting for {what}.")
        time.sleep(1)
