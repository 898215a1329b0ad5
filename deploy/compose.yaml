# No port is published: the scheduler runs whatever code reaches it.
#   export DATA=/folder/with/stores
#   docker compose -f deploy/compose.yaml up -d --build
#   docker compose -f deploy/compose.yaml run --rm client \
#       mihs solve /data/data.zarr --scheduler tcp://scheduler:8786 --json
x-common: &common
  image: mihs-dask
  init: true
  volumes:
    - ${DATA:?set DATA to the folder that holds the stores}:/data:ro
    - /scratch

services:
  scheduler:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: dask scheduler --no-dashboard --dashboard-address 127.0.0.1:8787
  worker:
    <<: *common
    pull_policy: never
    command: >-
      dask worker tcp://scheduler:8786 --nworkers 1 --nthreads 2 --memory-limit 7GiB
      --local-directory /scratch --no-dashboard --dashboard-address 127.0.0.1:0
    environment:
      OMP_NUM_THREADS: "1"
      OPENBLAS_NUM_THREADS: "1"
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2
      resources:
        limits:
          cpus: "2"
          memory: 8g
  client:
    <<: *common
    pull_policy: never
    profiles: [client]
    depends_on: [scheduler, worker]
