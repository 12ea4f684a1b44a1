#!/usr/bin/env bash
# Starts a Slurm cluster of two nodes, and runs check.py on it.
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
    chmod 755 "$scratch"
    if ! unshare --net --mount --uts --pid --fork --mount-proc --kill-child bash "$0" inside "$scratch"; then
        echo "The test failed. Its runs and logs are in $scratch." >&2
        exit 1
    fi
    rm -rf "$scratch"
    exit
fi

cd "$2"
hostname head
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # name lookups fail while 127.0.0.1 is the only address
echo "127.0.0.1 localhost head node1 node2" >hosts
mount --bind hosts /etc/hosts
mount -t tmpfs none /etc/slurm  # the inner srun reads no other place
mkdir -p /run/munge state
mount -t tmpfs -o mode=755 none /run/munge

cat >/etc/slurm/slurm.conf <<CONF
ClusterName=test
SlurmctldHost=head
SlurmUser=root
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MinJobAge=600
# So that a dead node is noticed, and its job started again, within a minute.
SlurmdTimeout=30
AuthInfo=cred_expire=20
SchedulerParameters=batch_sched_delay=0,sched_interval=5
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
JobCompType=jobcomp/filetxt
JobCompLoc=$PWD/jobs.txt
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool-%n
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd-%n.pid
NodeName=node[1-2] Port=[7001-7002] CPUs=1 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
mungekey --create --keyfile "$PWD/munge.key"
munged --force --key-file "$PWD/munge.key" --log-file "$PWD/munge.log" --seed-file "$PWD/munge.seed"
slurmctld -D >slurmctld.log 2>&1 &
# A node has its own name and processes. Killing its first process ends them all at once, as a power cut would.
for node in node1 node2; do
    mkdir "spool-$node"
    unshare --uts --pid --fork --mount-proc --kill-child \
        bash -c "hostname $node; slurmd -D -N $node & wait" >"$node.log" 2>&1 &
    echo $! >"$node.pid"
    disown
done
for _ in $(seq 60); do
    [ "$(sinfo --noheader --format %t:%D 2>/dev/null)" = idle:2 ] && break
    sleep 1
done
[ "$(sinfo --noheader --format %t:%D)" = idle:2 ] || { tail slurmctld.log node?.log; exit 1; }

timeout 3000 python -u "$here/check.py"
