"""The cores and memory that this process may use."""

import os
import resource
from pathlib import Path

DEFAULT_MEMORY_SHARE = 0.7
# Stages do their own threading; a library's pool on top of it would overrun the cores that were granted.
ONE_THREAD_EACH = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "OMP", "MKL", "DUCC0")}
# Many sites do not bind a job to its cores. Each pair of variables marks a job, and gives its cores on this node.
_GRANTED_CORES = (
    ("SLURM_JOB_ID", "SLURM_CPUS_ON_NODE"),
    ("PBS_JOBID", "NCPUS"),
    ("PBS_JOBID", "PBS_NUM_PPN"),
    ("JOB_ID", "NSLOTS"),
    ("LSB_JOBID", "LSB_DJOB_NUMPROC"),
)


def usable_threads(wanted: int = 0) -> int:
    """`wanted` threads, but no more than the CPU affinity allows. 0: all that a scheduler has granted, if any."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if wanted > 0:
        return min(wanted, allowed)
    granted = [os.environ.get(cores, "") for job, cores in _GRANTED_CORES if job in os.environ]
    return min([allowed, *(int(count) for count in granted if count.isdecimal() and int(count))])


def granted_memory() -> int:
    """Bytes granted by the machine, the cgroup and Slurm, whichever is least."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()]
    if os.environ.get("SLURM_MEM_PER_NODE", "").isdigit():
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) << 20)
    elif os.environ.get("SLURM_MEM_PER_CPU", "").isdigit():
        limits.append((int(os.environ["SLURM_MEM_PER_CPU"]) << 20) * usable_threads())
    return min(limit for limit in limits if limit > 0)


def memory_budget(setting: int | None) -> int:
    """Bytes to keep under: the user's setting, or a share of what is granted."""
    return setting or int(DEFAULT_MEMORY_SHARE * granted_memory())


def peak_memory() -> int:
    """This process's largest resident size in bytes. It counts mapped files, which the kernel can take back."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _cgroup_limits() -> list[int]:
    membership = Path("/proc/self/cgroup")
    limits = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        root = Path("/sys/fs/cgroup", controllers)
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            limit = root / folder / ("memory.limit_in_bytes" if controllers else "memory.max")
            if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
                limits.append(int(text))
    return limits
