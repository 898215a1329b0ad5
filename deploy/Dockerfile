# One image for the client, the scheduler and the workers, so that their versions agree.
#   docker build -f deploy/Dockerfile -t mihs-dask .
FROM python:3.12-slim

WORKDIR /source
COPY pyproject.toml README.md ./
COPY mihs_dask mihs_dask
RUN pip install --no-cache-dir ".[frames,s3]" \
    && useradd --create-home --uid 1000 mihs \
    && install -d -o mihs /scratch /results

# The kernels are compiled on first use, and the package's folder is not writable.
ENV NUMBA_CACHE_DIR=/home/mihs/.cache/numba
USER 1000
WORKDIR /results
CMD ["mihs", "--help"]
