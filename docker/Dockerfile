FROM python:3.11-slim AS server

ENV PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_CONSTRAINT=/src/constraints.txt
WORKDIR /src

# PyPI's torch for Linux is a CUDA build of several gigabytes. PyTorch's own index has the CPU build.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
COPY constraints.txt ./
RUN pip install --no-deps --index-url "$TORCH_INDEX" torch

COPY pyproject.toml README.md LICENSE ./
COPY mecbo mecbo
COPY api api
COPY simulator simulator
RUN pip install ".[gp,postgres]" \
    && useradd --uid 10001 --create-home mecbo \
    && install --directory --owner mecbo /data

USER 10001
WORKDIR /data
# So that a new container need not compile the controllers, unless its processor is of another kind.
ENV NUMBA_CACHE_DIR=/home/mecbo/numba
RUN python -m mecbo_api._deployments.rehearsal
ENV MECBO_HOST=0.0.0.0 MECBO_PORT=8000 MECBO_DB=sqlite:////data/mecbo.db
EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['MECBO_PORT'])); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
CMD ["mecbo", "serve"]


FROM server AS simulator

USER root
RUN pip install "/src[sim]"
USER 10001
HEALTHCHECK NONE
CMD ["mecbo-sim", "--help"]


# What a plain `docker build` gives.
FROM server
