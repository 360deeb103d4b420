# One image for the scheduler, the workers and the command. From the root of a clone:
#   docker build -f deploy/docker/Dockerfile -t iggl-dask .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY iggl_dask /source/iggl_dask
# The English stop words are scikit-learn's.
RUN pip install --no-cache-dir "/source[s3,hdf5,text,sklearn]" && rm -r /source

# Kernels are compiled once, for any x86 processor with AVX2. For another, such as ARM, add
# --build-arg CPU=generic. Older Numbas check the sources' times, which a layer rounds to seconds.
ARG CPU=x86-64-v3
ENV NUMBA_CACHE_DIR=/var/cache/numba NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=""
RUN find /usr/local/lib -path '*/iggl_dask/*.py' -exec touch -d 2000-01-01 {} + \
    && iggl compile && chmod -R a+rX "$NUMBA_CACHE_DIR"
RUN useradd --create-home --uid 1000 iggl
USER 1000
WORKDIR /data
CMD ["iggl", "--help"]
