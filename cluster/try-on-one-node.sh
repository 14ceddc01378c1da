#!/usr/bin/env bash
# Runs both sbatch scripts to the end on a throwaway one-node SLURM that listens on loopback.
# It also cancels a worker job, which must be replaced, and the main job, which must leave none.
# Needs root, xpanel on the PATH, and Debian's slurmctld, slurmd, slurm-client and munge.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
host=$(hostname -s)
daemons=()

finish() {
    scancel --user="$(id -un)" 2>/dev/null || true
    sleep 2
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$scratch"
}

wait_until() {
    for _ in $(seq 300); do "$@" && return; sleep 1; done
    echo "Gave up waiting for: $*" >&2
    tail -n 40 slurm-*.out results/logs/* >&2
    exit 1
}
queue_is_empty() { [ -z "$(squeue --noheader)" ]; }
node_is_idle() { sinfo --noheader --format=%t 2>/dev/null | grep -qx idle; }
logged() { [ "$(grep -cs "$2" "slurm-$1.out")" -ge "${3:-1}" ] 2>/dev/null; }

mkdir "$scratch"/{state,spool,"job's folder"}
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
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/controller.pid
SlurmdPidFile=$scratch/node.pid
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
EOF
trap finish EXIT
mungekey --create --keyfile="$scratch/munge.key"
munged --foreground --force --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
    --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" 2>"$scratch/munge.log" &
daemons+=($!)
wait_until test -S "$scratch/munge.socket"
for daemon in slurmctld slurmd; do
    "$daemon" -D 2>"$scratch/$daemon.log" &
    daemons+=($!)
done

cd "$scratch/job's folder"
cp "$here"/*.sbatch .
for name in queue allocation; do
    sed 's/^# interface = .*/interface = "lo"/' "$here/$name.toml" >"$name.toml"
done
xpanel simulate de-vos-everaert panel.zarr --n-units 500000 --missing 0.1
wait_until node_is_idle

for name in queue allocation; do
    echo "== $name.sbatch"
    status=0
    job=$(sbatch --parsable --wait "$name.sbatch") || status=$?
    cat "slurm-$job.out"
    [ "$status" = 0 ] || { tail -n 40 results/logs/*; exit "$status"; }
    wait_until queue_is_empty
done
for model in ccep ccepbc ccemg ccepbc-lags; do test -s "results/$model.json"; done

echo "== a cancelled worker job is replaced, and a cancelled main job leaves no worker"
sed 's/^output = .*/output = "slow"/; s/seed = 1/groups = "none"/' queue.toml >slow.toml
job=$(sbatch --parsable queue.sbatch slow.toml)
wait_until logged "$job" "ccepbc: started"
sleep 10
scancel "$(squeue --noheader --name=xpanel-worker --format=%i | head -n 1)"
wait_until logged "$job" "Worker jobs in the queue" 2
scancel "$job"
wait_until queue_is_empty
cat "slurm-$job.out"
logged "$job" "Stopped by SIGTERM"
echo "All passed."
