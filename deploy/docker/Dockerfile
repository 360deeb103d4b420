# One image for the scheduler, the workers and the command. From the root of a clone:
#   docker build -f deploy/docker/Dockerfile -t iggl-dask .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY iggl_dask /source/iggl_dask
RUN pip install --no-cache-dir "/source[s3,hdf5]" && rm -r /source

# Kernels compile at first use, and the package's own folder is read-only.
ENV NUMBA_CACHE_DIR=/tmp/numba
RUN useradd --create-home --uid 1000 iggl
USER 1000
WORKDIR /data
CMD ["iggl", "--help"]
