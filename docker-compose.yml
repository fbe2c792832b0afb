# A scheduler, workers and a driver on one machine:
#
#   docker compose up --build --scale worker=4
#
# The dashboard is then at http://127.0.0.1:8787. The scheduler runs any code that it is sent,
# so its ports are published on 127.0.0.1 only.

x-service: &service
  build:
    context: .
    dockerfile: cluster/Dockerfile
  user: mlsis
  init: true
  environment:
    OMP_NUM_THREADS: "1"
    OPENBLAS_NUM_THREADS: "1"
    NUMBA_NUM_THREADS: "1"
    # Let a solver reuse the memory of its temporary arrays.
    MALLOC_TRIM_THRESHOLD_: "67108864"
    MALLOC_MMAP_THRESHOLD_: "33554432"
    # A solver may hold the GIL for minutes, or start processes of its own.
    DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL: "None"
    DASK_DISTRIBUTED__WORKER__DAEMON: "False"

services:
  scheduler:
    <<: *service
    command: [dask, scheduler, --host, scheduler, --port, "8786", --dashboard-address, "scheduler:8787"]
    ports:
      - "127.0.0.1:8786:8786"
      - "127.0.0.1:8787:8787"

  worker:
    <<: *service
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, "0", --no-dashboard,
              --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  driver:
    <<: *service
    command: [mlsis, run, flow-cell-2d, --method, mlsis, --seed, "1",
              --scheduler, "tcp://scheduler:8786", --store, /stores/flow-cell-2d.zarr]
    depends_on: [scheduler, worker]
    volumes:
      - stores:/stores

volumes:
  stores:
