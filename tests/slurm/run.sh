#!/usr/bin/env bash
# Runs the demo through a one-node Slurm cluster, and compares its images with those of a local run.
# The cluster has its own network (loopback only), mounts and processes, so nothing of it is seen outside or outlives it.
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"

if [ "${1:-}" != inside ]; then
    if [ "$(id -u)" != 0 ]; then
        echo "This installs Slurm and makes namespaces, so it needs root." >&2
        exit 1
    fi
    if ! { command -v slurmctld && command -v munged && command -v ip; } >/dev/null; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends slurm-wlm munge iproute2
    fi
    scratch="$(mktemp -d)"
    trap 'rm -rf "$scratch"' EXIT
    chmod 755 "$scratch"
    unshare --net --mount --uts --pid --fork --mount-proc --kill-child bash "$0" inside "$scratch"
    exit
fi

cd "$2"
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # name lookups fail while 127.0.0.1 is the only address
mount -t tmpfs none /etc/slurm     # the inner srun reads no other place
mkdir -p /run/munge state spool
mount -t tmpfs -o mode=755 none /run/munge

cat >/etc/slurm/slurm.conf <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MinJobAge=120
SchedulerParameters=batch_sched_delay=0
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
JobCompType=jobcomp/filetxt
JobCompLoc=$PWD/jobs.txt
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
mungekey --create --keyfile "$PWD/munge.key"
munged --force --key-file "$PWD/munge.key" --log-file "$PWD/munge.log" --seed-file "$PWD/munge.seed"
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D >slurmd.log 2>&1 &
for _ in $(seq 60); do
    [ "$(sinfo --noheader --format %t 2>/dev/null)" = idle ] && break
    sleep 1
done
sinfo || { tail slurmctld.log slurmd.log; exit 1; }

facetflow simulate --preset crowded --output demo
run=(facetflow run "$here/../../config/config.yaml" --set deconvolve.max_cycles=2 --set resources.shards=2)
"${run[@]}" --set output=local

# The first job is cancelled, as a scheduler might do, so that it has to be tried again.
(
    until squeue --jobs 1 --noheader 2>/dev/null | grep -q .; do sleep 0.2; done
    scancel 1
    until squeue --jobs 2 --noheader 2>/dev/null | grep -q .; do sleep 0.2; done
    squeue --jobs 1,2 --states all --noheader --sort i --format %m >memory.txt
) &
# This cluster keeps no accounts, so only squeue knows of its jobs.
timeout 1800 "${run[@]}" --set output=cluster --set resources.threads=1 --profile slurm \
    --slurm-status-command squeue --slurm-no-account --slurm-init-seconds-before-status-checks 12
python "$here/compare.py" local cluster jobs.txt memory.txt
