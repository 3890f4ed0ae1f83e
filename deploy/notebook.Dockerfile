# After deploy/Dockerfile: docker build -f deploy/notebook.Dockerfile -t terasolve-notebook:0.1.0 .
# The jupyterhub version must match the hub's.
FROM terasolve:0.1.0

USER 0
RUN pip install --no-cache-dir --constraint /opt/terasolve/deploy/constraints.txt \
    jupyterhub==5.3.0 jupyterlab==4.4.3
COPY notebooks /opt/terasolve/notebooks
USER 1000
ENV HOME=/home/jovyan
WORKDIR /home/jovyan
CMD ["jupyterhub-singleuser"]
