# From the repository's root: docker build -f deploy/Dockerfile -t terasolve:0.1.0 .
FROM python:3.11.13-slim-bookworm

WORKDIR /opt/terasolve
COPY pyproject.toml README.md LICENSE ./
COPY src ./src
COPY deploy ./deploy
RUN pip install --no-cache-dir --constraint deploy/constraints.txt ".[gateway,hdf5,xarray]" \
    && useradd --create-home --uid 1000 terasolve

# The root file system may be read-only if /tmp is not. Compiled loops and fonts are cached in the
# home folder, or else in a private folder under /tmp. Dask's scratch space is under /tmp.
USER 1000
WORKDIR /home/terasolve
CMD ["terasolve", "--help"]
