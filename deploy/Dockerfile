# One image for the client, the scheduler and the workers, so that their versions agree.
#   docker build -f deploy/Dockerfile -t mihs-dask .
FROM python:3.12-slim

WORKDIR /source
COPY pyproject.toml README.md ./
COPY mihs_dask mihs_dask
# A stored kernel is also tied to the time of its source file, of which an image keeps whole seconds.
RUN pip install --no-cache-dir ".[frames,s3]" \
    && find /usr/local/lib -path "*/mihs_dask/*.py" -exec touch -d 2020-01-01 {} + \
    && python -m compileall -q -f /usr/local/lib/python3.12/site-packages/mihs_dask \
    && useradd --create-home --uid 1000 mihs \
    && install -d -o mihs /scratch /results

# Numba uses a stored kernel only on the CPU that it was compiled for, so one is named that every
# worker has. x86-64-v3 needs AVX2; on other machines, pass --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CACHE_DIR=/home/mihs/.cache/numba NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=""
COPY deploy/compile_kernels.py ./
USER 1000
RUN python -I compile_kernels.py
WORKDIR /results
CMD ["mihs", "--help"]
