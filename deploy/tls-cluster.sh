#!/usr/bin/env bash
# A Dask scheduler and workers on this host, which talk TLS only and check each other's
# certificates. Runs until interrupted. Needs `dask` and `openssl` on the PATH.
#
#   deploy/tls-cluster.sh FOLDER
#   DASK_CONFIG=FOLDER/dask.yaml mihs solve A B --scheduler tls://127.0.0.1:8786
#
# Settings, from the environment:
#   HOST     address to listen on (127.0.0.1)     PORT     of the scheduler (8786)
#   WORKERS  processes (2)                        THREADS  in each (1)
#   MEMORY   limit of each (4GB)                  SCRATCH  on a local disk (FOLDER/scratch)
set -euo pipefail
umask 077
mkdir -p "${1:?usage: tls-cluster.sh FOLDER}"
folder=$(cd "$1" && pwd)
host=${HOST:-127.0.0.1}
port=${PORT:-8786}

if [ ! -e "$folder/cluster.key" ]; then
  openssl req -x509 -newkey rsa:3072 -nodes -days 365 -subj "/CN=mihs cluster" \
    -keyout "$folder/cluster.key" -out "$folder/cluster.pem" 2>/dev/null
fi
identity="{cert: '$folder/cluster.pem', key: '$folder/cluster.key'}"
cat >"$folder/dask.yaml" <<YAML
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: '$folder/cluster.pem'
      scheduler: $identity
      worker: $identity
      client: $identity
YAML
export DASK_CONFIG="$folder/dask.yaml"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

pids=()
stop() {
  trap - EXIT
  # Workers first, so that they can sign off.
  for pid in "${pids[@]}"; do
    kill "$pid" 2>/dev/null || true
    wait "$pid" 2>/dev/null || true
  done
}
trap stop EXIT
trap 'exit 130' INT TERM

# Even without a dashboard each process serves HTTP; that stays on the loopback interface.
dask scheduler --protocol tls --host "$host" --port "$port" \
  --no-dashboard --dashboard-address 127.0.0.1:0 &
pids=($!)
dask worker "tls://$host:$port" --protocol tls --host "$host" \
  --nworkers "${WORKERS:-2}" --nthreads "${THREADS:-1}" --memory-limit "${MEMORY:-4GB}" \
  --local-directory "${SCRATCH:-$folder/scratch}" --death-timeout 60 \
  --no-dashboard --dashboard-address 127.0.0.1:0 &
pids=($! "${pids[@]}")
echo "DASK_CONFIG=$folder/dask.yaml mihs solve A B --scheduler tls://$host:$port"
wait
