#!/usr/bin/env bash
# A one-node SLURM on loopback, from Debian's slurm-wlm and munge, with all its files in DIR. Run it as root.
#
#   tests/slurm.sh start DIR && export SLURM_CONF=DIR/slurm.conf
#   tests/slurm.sh stop DIR
set -euo pipefail
usage="usage: slurm.sh start|stop DIR"
action=${1:?$usage}
dir=$(realpath -m "${2:?$usage}")
export SLURM_CONF=$dir/slurm.conf PATH=$PATH:/usr/sbin

until_true() {
    for _ in $(seq 150); do
        "$@" && return
        sleep 0.2
    done
    return 1
}
node_is_idle() { [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ]; }
queue_is_empty() { [ -z "$(squeue --noheader 2>/dev/null)" ]; }
# A daemon that nothing reaps stays listed, but without a command line.
has_ended() { ! grep -qa . "/proc/$1/cmdline" 2>/dev/null; }

start() {
    [ ! -e "$dir/munged.pid" ] || { echo "A SLURM was started in $dir already; stop it first." >&2; exit 1; }
    mkdir -p "$dir/state" "$dir/spool"
    read -r controller_port node_port < <(python3 -c "
import socket
held = [socket.create_server(('127.0.0.1', 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in held))")
    # The daemons bind to the address of the host's name, which must not be one that other machines reach.
    host=$(hostname -s)
    getent ahostsv4 "$(hostname)" | grep -q '^127\.' || { echo "$host is not a loopback name here." >&2; exit 1; }
    cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$host($(getent ahostsv4 "$(hostname)" | awk 'NR == 1 {print $1}'))
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$dir/munge.socket
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=$host CPUs=2 RealMemory=8000
PartitionName=test Nodes=ALL Default=YES State=UP
CONF
    trap 'tail -n 20 "$dir"/*.log >&2; stop' EXIT
    [ -e "$dir/munge.key" ] || mungekey --keyfile "$dir/munge.key"
    munged --key-file "$dir/munge.key" --socket "$dir/munge.socket" --pid-file "$dir/munged.pid" \
        --log-file "$dir/munged.log" --seed-file "$dir/munge.seed"
    slurmctld -c
    slurmd -c
    until_true node_is_idle
    trap - EXIT
}

stop() {
    if [ -e "$dir/slurmctld.pid" ]; then
        scancel --partition=test && until_true queue_is_empty || true
    fi
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$dir/$daemon.pid" 2>/dev/null) || continue
        # A stale file's number may be another process's by now.
        if [ "$(cat "/proc/$pid/comm" 2>/dev/null)" = "$daemon" ]; then
            kill "$pid"
            until_true has_ended "$pid"
        fi
        rm -f "$dir/$daemon.pid"
    done
}

case $action in
    start | stop) "$action" ;;
    *) echo "$usage" >&2; exit 2 ;;
esac
