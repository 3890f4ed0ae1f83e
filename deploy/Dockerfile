# From the repository's root: docker build -f deploy/Dockerfile -t terasolve:0.1.0 .
FROM python:3.11.13-slim-bookworm

WORKDIR /opt/terasolve
COPY pyproject.toml README.md LICENSE ./
COPY src ./src
COPY deploy ./deploy
RUN pip install --no-cache-dir --constraint deploy/constraints.txt ".[gateway,hdf5,xarray]" \
    && useradd --create-home --uid 1000 terasolve

# Compiled loops and fonts are cached where any user can write.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 1000
WORKDIR /home/terasolve
CMD ["terasolve", "--help"]
