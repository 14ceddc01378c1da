#!/usr/bin/env bash
# Runs both sbatch scripts on a throwaway SLURM of two nodes, both on this machine, and gives them a
# bad day: a drained partition, a cancelled worker job and a lost node. Each must still get the
# numbers of a local run. Last, it cancels the main job, which must leave no worker job behind.
# Needs root, xpanel on the PATH, and Debian's slurmctld, slurmd, slurm-client and munge.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
host=$(hostname -s)
declare -A daemons

finish() {
    scancel --user="$(id -un)" 2>/dev/null || true
    sleep 2
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$scratch"
}

fail() {
    echo "$*" >&2
    tail -n 40 slurm-*.out ./*/logs/* "$scratch"/*.log >&2
    exit 1
}
wait_until() {
    for _ in $(seq 3000); do "$@" && return; sleep 0.2; done
    fail "Gave up waiting for: $*"
}
queue_is_empty() { [ -z "$(squeue --noheader)" ]; }
is_idle() { sinfo --noheader --nodes="$1" --format=%t 2>/dev/null | grep -qx idle; }
is_down() { sinfo --noheader --nodes="$1" --format=%t | grep -q down; }
has_ended() { [ -z "$(squeue --noheader --jobs="$1" --states=PD,R)" ]; }
logged() { [ "$(grep -cs "$2" "slurm-$1.out")" -ge "${3:-1}" ] 2>/dev/null; }
workers_joined() { [ "$(cat "$1"/logs/* 2>/dev/null | grep -c "Registered to")" -ge 2 ]; }
has_draws() { grep -qs '"draws": \[\[' "$1"/.slow*.checkpoint; }

start_node() {
    slurmd -D -N "$1" 2>>"$scratch/$1.log" &
    daemons[$1]=$!
}

# As in a power cut: its daemon, its job steps and their processes all die, and none says so.
lose_node() {
    local file victims=("${daemons[$1]}")
    for file in $(grep -lsxzF "SLURM_CONF=$SLURM_CONF" /proc/[0-9]*/environ); do
        grep -qsxz "SLURMD_NODENAME=$1" "$file" || continue
        victims+=("$(cut -d/ -f3 <<<"$file")" $(awk '/^PPid/ && $2 > 1 {print $2}' "${file%/*}/status"))
    done
    kill -STOP "${victims[@]}" 2>/dev/null || true
    kill -KILL "${victims[@]}" 2>/dev/null || true
    wait "${daemons[$1]}" 2>/dev/null || true
    wait_until is_down "$1"
}

restore_node() {
    rm -rf "${scratch:?}/spool/$1"/*
    start_node "$1"
    scontrol update nodename="$1" state=resume
    wait_until is_idle "$1"
}

expect_local_numbers() {
    wait_until has_ended "$1"
    cat "slurm-$1.out"
    scontrol show job "$1" | grep -q "ExitCode=0:0" || fail "The job failed."
    wait_until queue_is_empty
    sed "/^\[compute\]/,/^$/d; s/^output = .*/output = \"local\"/" "$2.toml" >local.toml
    xpanel run local.toml 2>/dev/null
    python3 - "$2"/*.json <<'EOF'
import json, math, pathlib, sys
for file in map(pathlib.Path, sys.argv[1:]):
    fits = [json.loads(path.read_text()) for path in (file, "local" / pathlib.Path(file.name))]
    numbers = [fit["params"] + fit["std_errors"] for fit in fits]
    assert all(math.isclose(a, b, rel_tol=1e-9) for a, b in zip(*numbers)), (file, numbers)
    print(file, "has the numbers of a local run")
EOF
}

mkdir -p "$scratch"/{state,spool/node{1,2},"job's folder"}
chmod 755 "$scratch"
export SLURM_CONF=$scratch/slurm.conf
cat >"$SLURM_CONF" <<EOF
ClusterName=local
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
AuthInfo=socket=$scratch/munge.socket
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool/%n
SlurmctldPidFile=$scratch/controller.pid
SlurmdPidFile=$scratch/%n.pid
SlurmdParameters=config_overrides
SlurmdTimeout=20
NodeName=node1 NodeHostname=$host NodeAddr=127.0.0.1 Port=16821 CPUs=2 RealMemory=16000
NodeName=node2 NodeHostname=$host NodeAddr=127.0.0.1 Port=16822 CPUs=1 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
EOF
trap finish EXIT
mungekey --create --keyfile="$scratch/munge.key"
munged --foreground --force --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
    --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" 2>"$scratch/munge.log" &
daemons[munge]=$!
wait_until test -S "$scratch/munge.socket"
slurmctld -D 2>"$scratch/controller.log" &
daemons[controller]=$!
start_node node1
start_node node2

cd "$scratch/job's folder"
cp "$here"/*.sbatch .
for name in queue allocation; do
    sed "s/^# interface = .*/interface = \"lo\"/; s/^output = .*/output = \"$name\"/" \
        "$here/$name.toml" >"$name.toml"
    cat >>"$name.toml" <<EOF

[[models]]
name = "slow"
method = "ccemg"
formula = "y ~ lag(y) + x"
bootstrap = { draws = 200, seed = 1, groups = "none" }
EOF
done
xpanel simulate de-vos-everaert panel.zarr --n-units 30000 --missing 0.1
wait_until is_idle node1
wait_until is_idle node2

echo "== queue.sbatch loses both workers while the partition is drained"
job=$(SQUEUE_PARTITION=another sbatch --parsable --nodelist=node1 queue.sbatch)
wait_until workers_joined queue
wait_until has_draws queue
scontrol update partitionname=main state=drain
scancel --name=xpanel-worker --nodelist=node1
[ ! -e queue/slow.json ] || fail "The job ended too soon to be disturbed."
lose_node node2
wait_until logged "$job" "The queue refused a worker job" 3
scontrol update partitionname=main state=up
wait_until logged "$job" "slow: wrote"
restore_node node2
expect_local_numbers "$job" queue

echo "== allocation.sbatch loses a node"
job=$(sbatch --parsable --nodes=2 allocation.sbatch)
wait_until workers_joined allocation
wait_until has_draws allocation
[ ! -e allocation/slow.json ] || fail "The job ended too soon to be disturbed."
lose_node node2
wait_until has_ended "$job"
restore_node node2
expect_local_numbers "$job" allocation

echo "== a cancelled main job leaves no worker job"
sed 's/^output = .*/output = "cancelled"/' queue.toml >cancelled.toml
job=$(sbatch --parsable queue.sbatch cancelled.toml)
wait_until logged "$job" ": started"
scancel "$job"
wait_until queue_is_empty
cat "slurm-$job.out"
logged "$job" "Stopped by SIGTERM"
echo "All passed."
