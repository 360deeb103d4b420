#!/bin/bash
# Runs job.sbatch on a throwaway one-node SLURM. A worker job is cancelled, the whole job is
# pre-empted, and it gets its time-limit warning. The study must equal one run on threads.
#
# Needs root, Debian's slurm-wlm, munge and iproute2, and `python` with iggl-dask[slurm,tls].
# Everything runs in private namespaces that have only a loopback network and end with the script.
set -euo pipefail

if [[ $$ != 1 ]]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0"
fi
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # SLURM resolves no name while 127.0.0.1 is the only address

here=$(dirname "$(realpath "$0")")
root=$(mktemp -d)
finish() {
    local status=$?
    kill $(jobs -p) 2>/dev/null && wait
    if ((status)); then echo "FAILED; the logs are in $root" >&2; else rm -r "$root"; fi
}
trap finish EXIT

wait_for() {
    local what=$1 deadline=$((SECONDS + 600))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || { echo "Gave up waiting for $what" >&2; exit 1; }
        sleep 0.3
    done
    echo "ok: $what"
}

chmod 755 "$root"
mkdir "$root"/{state,spool,"shared folder"}
export SLURM_CONF=$root/slurm.conf
cat >"$SLURM_CONF" <<EOF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$root/munge.socket,cred_expire=10
StateSaveLocation=$root/state
SlurmdSpoolDir=$root/spool
SlurmctldPidFile=$root/slurmctld.pid
SlurmdPidFile=$root/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=32000
PartitionName=normal Nodes=localhost PriorityTier=1 Default=YES
PartitionName=urgent Nodes=localhost PriorityTier=2
EOF

mungekey --create --keyfile "$root/munge.key"
munged --foreground --socket "$root/munge.socket" --key-file "$root/munge.key" \
    --pid-file "$root/munge.pid" --seed-file "$root/munge.seed" &>"$root/munged.log" &
wait_for "munge" test -S "$root/munge.socket"
slurmctld -D &>"$root/slurmctld.log" &
slurmd -D &>"$root/slurmd.log" &
node_is_idle() { [[ $(sinfo -h -p normal -o %t 2>/dev/null) == idle ]]; }
wait_for "an idle node" node_is_idle

cd "$root/shared folder"
cp "$here"/{job.sbatch,launch.py} .
python - <<EOF
import numpy as np
random = np.random.default_rng(0)
data = random.standard_t(3, (3000, 30))
np.savetxt("data.csv", data + 0.6 * np.roll(data, 1, axis=1), delimiter=",")
EOF
study=(bootstrap data.csv --loss tukey --lam 0.05 --replicates 600)
job=$(sbatch --parsable job.sbatch --jobs 2 --cores 1 --memory 2GB --interface lo "${study[@]}" -o out)

n_saved() { find . -path "./out.checkpoint/replicate-*" | wc -l; }
has_saved() { (($(n_saved) >= $1)); }
has_resumed() { (($(grep -c "Resuming from" "iggl-$job.log") == $1)); }
workers() { squeue -h -n iggl-worker -t running -o %i; }
has_two_workers_without() { [[ $(workers | wc -l) == 2 ]] && ! workers | grep -qx "$1"; }
queue_is_empty() { [[ -z $(squeue -h) ]]; }

any_worker() { victim=$(squeue -h -n iggl-worker -o %i | sed -n 1p) && [[ $victim ]]; }
wait_for "a worker job" any_worker
scancel "$victim"
wait_for "a job that never connected to be replaced" has_two_workers_without "$victim"

wait_for "the first replicates" has_saved 40
ss -Hltnp | tee listeners
if awk '{print $4}' listeners | grep -v '^127\.0\.0\.1:'; then exit 1; fi
echo "ok: every listener is on 127.0.0.1"

victim=$(workers | sed -n 1p)
scancel "$victim"
wait_for "a cancelled worker job to be replaced" has_two_workers_without "$victim"

sbatch --partition urgent --exclusive --output /dev/null --wrap "sleep 1"
wait_for "a resume after pre-emption" has_resumed 1
wait_for "more replicates" has_saved $(($(n_saved) + 40))

scancel --batch --signal USR1 "$job"
wait_for "a resume after the time-limit warning" has_resumed 2
wait_for "all jobs to end" queue_is_empty
cat "iggl-$job.log"
if compgen -G ".iggl-tls-*" || compgen -G "iggl-*/data.zarr"; then exit 1; fi
echo "ok: no key or temporary store is left behind"

python -m iggl_dask "${study[@]}" -o threads --no-progress >/dev/null
python - <<EOF
import numpy as np
import iggl_dask as ig
np.testing.assert_array_equal(ig.load("out").frequency, ig.load("threads").frequency)
print("ok: the frequencies equal those of an undisturbed run on threads")
EOF
