"""A real one-node Slurm, in network and process namespaces of its own so that it meets no other."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

from interruption import wait_for

PATH = os.environ["PATH"] + ":/usr/sbin:/sbin"
TOOLS = [
    "unshare",
    "nsenter",
    "ip",
    "munged",
    "slurmctld",
    "slurmd",
    "sbatch",
    "scontrol",
    "squeue",
    "scancel",
]
NAMESPACES = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]

# The node claims more than the machine has, so that the job scripts' own requests fit.
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
JobRequeue=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
GresTypes=gpu
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=200000 Gres=gpu:1
PartitionName=usual Nodes=ALL Default=YES PriorityTier=1
PartitionName=harsh Nodes=ALL PriorityTier=1 PreemptMode=CANCEL
PartitionName=urgent Nodes=ALL PriorityTier=2
"""

# Slurm looks names up only where there is an address besides the loopback's.
DAEMONS = """
set -e
ip link set lo up
ip link add first type dummy || ip link add first type veth peer name second
ip address add 127.1.0.1/32 dev first
ip link set first up
munged --foreground --force --socket="$PWD/munge.socket" --key-file=munge.key \
    --pid-file="$PWD/munge.pid" --seed-file="$PWD/munge.seed" &
until [ -S munge.socket ]; do kill -0 $!; sleep 0.1; done
slurmctld -D &
slurmd -D &
wait
"""


def obstacle():
    """Why Slurm cannot be started here, if it cannot."""
    if missing := [tool for tool in TOOLS if not shutil.which(tool, path=PATH)]:
        return f"these programs are missing: {', '.join(missing)}"
    if os.geteuid() != 0:
        return "its daemons need root"
    if subprocess.run([*NAMESPACES, "true"], capture_output=True, check=False).returncode:
        return "this machine does not allow new namespaces"
    return None


class Cluster:
    def __init__(self, home: Path):
        host = socket.gethostname().split(".")[0]
        (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, home=home))
        (home / "gres.conf").write_text("Name=gpu File=/dev/null\n")
        (home / "munge.key").touch(mode=0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "state").mkdir()
        (home / "spool").mkdir()
        foreign = ("SLURM_", "SBATCH_", "SQUEUE_", "SCANCEL_", "MFGFLOW")
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        self.environment |= {"SLURM_CONF": str(home / "slurm.conf"), "PATH": PATH}
        self.log = home / "daemons.log"
        with self.log.open("w") as log:
            self.daemons = subprocess.Popen(
                [*NAMESPACES, "sh", "-c", DAEMONS], cwd=home, env=self.environment, stdout=log, stderr=log
            )

    def wait_until_ready(self):
        def is_ready():
            assert self.daemons.poll() is None, self.log.read_text()
            has_started = "slurmd started" in self.log.read_text()
            return has_started and "State=IDLE " in self("scontrol", "show", "node", status=None)

        wait_for(is_ready, f"the node; see {self.log}", seconds=60, pause=0.3)

    def stop(self):
        """The process namespace takes every daemon and job with it."""
        self.daemons.kill()
        self.daemons.wait()

    def __call__(self, *command, cwd=None, env=None, status=0):
        done = subprocess.run(
            ["nsenter", f"--net=/proc/{self.daemons.pid}/ns/net", *map(str, command)],
            cwd=cwd,
            env=self.environment | (env or {}),
            capture_output=True,
            text=True,
            timeout=120,
            check=False,
        )
        assert status in (None, done.returncode), done.stdout + done.stderr
        return done.stdout

    def process(self, number):
        """Our id of the process that has this one in the cluster's namespace."""
        namespace = os.readlink(f"/proc/{self.daemons.pid}/ns/pid_for_children")
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                is_inside = os.readlink(folder / "ns" / "pid") == namespace
                if is_inside and re.search(rf"NSpid:.*\s{number}\n", (folder / "status").read_text()):
                    return int(folder.name)
        raise AssertionError(f"the cluster has no process {number}")

    def job(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self("scontrol", "--oneliner", "show", "job", job)))

    def drain(self):
        wait_for(lambda: not self("squeue", "--noheader"), "an empty queue", seconds=300, pause=0.3)
