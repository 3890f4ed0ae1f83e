# S3_PASSWORD=... docker compose -f deploy/compose.yaml run job
# No port is published: the scheduler and the storage are reachable only from these services.
name: terasolve

x-terasolve: &terasolve
  image: terasolve:0.1.0
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  read_only: true
  volumes: [/tmp]
  environment:
    AWS_ACCESS_KEY_ID: terasolve
    AWS_SECRET_ACCESS_KEY: ${S3_PASSWORD:?set S3_PASSWORD to a secret of your choice}
    AWS_DEFAULT_REGION: us-east-1
    AWS_EC2_METADATA_DISABLED: "true"
    AWS_ENDPOINT_URL: http://storage:9000
    DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786

services:
  storage:
    # Versity S3 Gateway. Each folder in /data is a bucket; the example service makes its own.
    image: versity/versitygw:v1.10.0
    command: [--port, ":9000", --health, /health, --quiet, posix, /data]
    environment:
      ROOT_ACCESS_KEY: terasolve
      ROOT_SECRET_KEY: ${S3_PASSWORD:?set S3_PASSWORD to a secret of your choice}
    volumes: [storage:/data]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9000/health"]
      interval: 2s
      retries: 30

  scheduler:
    <<: *terasolve
    command: [dask, scheduler, --host, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  worker:
    <<: *terasolve
    command: [dask, worker, --nthreads, "2", --memory-limit, 4GB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    deploy:
      replicas: 2
    depends_on: [scheduler]

  example:
    <<: *terasolve
    command: [python, /opt/terasolve/deploy/example_data.py, s3://terasolve]
    depends_on:
      storage:
        condition: service_healthy

  job:
    <<: *terasolve
    command: [terasolve, run, s3://terasolve/nightly.toml]
    depends_on:
      example:
        condition: service_completed_successfully
      worker:
        condition: service_started

volumes:
  storage:
