# A scheduler and two workers on a private network, with no published port.
# DATA is a folder that holds the input, and that user 1000 can write to:
#
#   export DATA=$PWD/data
#   docker compose -f deploy/docker/compose.yaml run --rm iggl \
#       fit counts.zarr --edges 2000 -o out --scheduler tcp://scheduler:8786
#   docker compose -f deploy/docker/compose.yaml down
name: iggl

x-common: &common
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  init: true
  networks: [cluster]
  volumes:
    - ${DATA:?set DATA to the folder of your data}:/data

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --port, "8786"]

  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GB]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  iggl:
    <<: *common
    entrypoint: [iggl]
    depends_on: [worker]
    profiles: [command]

networks:
  cluster:
    # Whoever reaches a scheduler can run code on it.
    internal: true
