# Values for the daskhub Helm chart, which joins JupyterHub and Dask Gateway:
#   helm upgrade --install hub dask/daskhub --values deploy/jupyterhub.yaml --values secrets.yaml
# secrets.yaml holds the chart's API token and the hub's authenticator.
jupyterhub:
  proxy:
    # Reach it with kubectl port-forward until HTTPS and an authenticator are set up.
    service:
      type: ClusterIP
  singleuser:
    image:
      # From deploy/notebook.Dockerfile.
      name: terasolve-notebook
      tag: 0.1.0
    cmd: [jupyterhub-singleuser]
    memory:
      guarantee: 4G
      limit: 8G
    extraEnv:
      # Storage that the notebook and its workers can both reach. The notebooks write here.
      TERASOLVE_SCRATCH: s3://terasolve-scratch/{username}

dask-gateway:
  gateway:
    backend:
      # The same version of terasolve as in the notebook.
      image:
        name: terasolve
        tag: 0.1.0
      worker:
        cores: {request: 2, limit: 2}
        memory: {request: 8G, limit: 8G}
    extraConfig:
      # Gateway's defaults, dask-scheduler and dask-worker, are not in current Dask.
      commands: |
        c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
        c.ClusterConfig.worker_cmd = ["dask", "worker"]
      limits: |
        c.ClusterConfig.cluster_max_workers = 20
        c.ClusterConfig.idle_timeout = 1800
  traefik:
    # Schedulers and dashboards are reached only through the hub.
    service:
      type: ClusterIP
