# docker build -f docker/train.Dockerfile -t berthsight-train .
FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/berthsight
ENV PATH=/opt/berthsight/bin:$PATH
WORKDIR /source
COPY . .
RUN pip wheel --quiet --no-deps --wheel-dir dist .
RUN pip install --quiet --only-binary :all: --constraint constraints.txt "$(ls dist/berthsight-*.whl)[step]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/berthsight /opt/berthsight
RUN useradd --create-home --uid 10001 berthsight && install --directory --mode 1777 /cache
USER 10001
ENV PATH=/opt/berthsight/bin:$PATH
ENV NUMBA_CACHE_DIR=/cache
WORKDIR /files
ENTRYPOINT ["berthsight", "train"]
