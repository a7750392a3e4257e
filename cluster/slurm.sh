#!/usr/bin/env bash
# Runs a campaign on all nodes of a Slurm job, and requeues itself shortly before the time limit.
#
#   export PATH="/path/to/distopt/.venv/bin:$PATH"   # the same on every node
#   sbatch [--nodes=8 --gpus-per-node=4 ...] cluster/slurm.sh CONFIG RUN [--set KEY=VALUE ...]
#
# With `--set sampling.overlap=0.4`, the samplers go on while each round is optimized.
#
#SBATCH --job-name=distopt
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --signal=B:USR1@300
#SBATCH --open-mode=append
set -euo pipefail

if (($# < 2)) || [[ -z ${SLURM_JOB_ID:-} ]]; then
  echo "Usage: sbatch slurm.sh CONFIG RUN [OPTION...]" >&2
  exit 2
fi
config=$1 run=$2
shift 2

# The token travels in the job's environment only, where other users cannot read it.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export RAY_worker_niceness=0  # by default, Ray's workers give way to every other process

margin=300  # seconds before the time limit at which the job is requeued, as in --signal above
if ((${SLURM_JOB_END_TIME:-0} > 0 && SLURM_JOB_END_TIME - SLURM_JOB_START_TIME <= margin)); then
  echo "The job would be requeued before it began. Give it more than five minutes." >&2
  exit 2
fi

steps=() driver="" ending=false
trap 'ending=true; [[ -z $driver ]] || kill "$driver"' USR1

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
head=$SLURMD_NODENAME
mapfile -t workers < <(printf '%s\n' "${nodes[@]}" | grep -Fxv "$head")
# This node's own name may lead to a loopback address, so it takes the one that it has on the way to
# a worker. Set HEAD_IP if the workers reach it by another.
ip=${HEAD_IP:-$(python -c '
import socket, sys
probe = socket.socket(type=socket.SOCK_DGRAM)
probe.connect((sys.argv[1], 9))
print(probe.getsockname()[0])' "${workers[0]:-$head}")}
port=$(python -c 'import socket; s = socket.socket(); s.bind(("", 0)); print(s.getsockname()[1])')
folder=/tmp/ray-$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0}  # short, for the sake of Ray's sockets
logs=$run.ray-$SLURM_JOB_ID.log
mkdir -p "$(dirname "$logs")"

# A job's --gpus counts those of all its nodes, yet each step would ask for that many on its one node.
gpus_on() {
  local hosts held
  scontrol show job --details "$SLURM_JOB_ID" | sed -nE 's/^ *Nodes=(\S+) .*GRES=(\S*).*/\1 \2/p' |
    while read -r hosts held; do
      if scontrol show hostnames "$hosts" | grep -Fx "$1" >/dev/null; then
        grep -oE 'gpu(:[^:(,]+)?:[0-9]+' <<<"$held" || true
      fi
    done | awk -F: '{ count += $NF } END { print count + 0 }'
}

# Ray would take the whole machine, so it is told the job's share. Port 0 means any free one, for
# nodes that hold other jobs too. Each node is a step of its own, and may fail alone. With no
# dashboard and no TPUs to look for, Ray asks no cloud's metadata service where it runs.
start_ray() {
  local node=$1 memory=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK))}
  shift
  ((memory == 0)) || set -- "$@" --object-store-memory=$((memory * 200000))
  # shellcheck disable=SC2016  # the node's own shell knows how many GPUs it has
  srun --nodes=1 --ntasks=1 --nodelist="$node" --cpus-per-task="$SLURM_CPUS_PER_TASK" --export=ALL \
    ${SLURM_GPUS:+--gpus="$(gpus_on "$node")"} \
    bash -c 'exec "$@" --num-gpus="${SLURM_GPUS_ON_NODE:-0}"' ray \
    python -m distopt.actors.ray_command start --resources='{"TPU": 0}' \
    --block --num-cpus="$SLURM_CPUS_PER_TASK" --disable-usage-stats --temp-dir="$folder" \
    --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "$@" &>>"$logs" &
  steps+=($!)
}

# Only this job's own steps are ended. `ray stop` would end the user's other jobs on these nodes.
stop_ray() {
  kill "${steps[@]}" 2>/dev/null || true
  wait
  for node in "${nodes[@]}"; do
    timeout 20 srun --nodes=1 --ntasks=1 --nodelist="$node" ${SLURM_GPUS:+--gpus=0} \
      rm -rf "$folder" &>/dev/null &
  done
  wait
}
trap stop_ray EXIT

start_ray "$head" --head --node-ip-address="$ip" --port="$port" --include-dashboard=false
until ray health-check --address="$ip:$port" &>/dev/null; do
  if ((SECONDS > 300)) || ! kill -0 "${steps[0]}" 2>/dev/null; then
    echo "Ray's head did not start on $head. Its messages are in $logs." >&2
    exit 1
  fi
  sleep 2
done
for node in "${workers[@]}"; do
  start_ray "$node" --address="$ip:$port"
done

status=1
if ! $ending; then
  distopt run "$config" --out "$run" --address "$ip:$port" "$@" &
  driver=$! status=0
  wait "$driver" || status=$?
  if $ending; then  # the signal has cut the first wait short
    status=0
    wait "$driver" || status=$?
  fi
fi
trap - EXIT
stop_ray
if ((status == 0)); then
  rm -f "$logs"
elif $ending; then
  echo "The time limit is near. Job $SLURM_JOB_ID is requeued, and will resume."
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
