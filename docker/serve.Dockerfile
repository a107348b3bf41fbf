# docker build -f docker/serve.Dockerfile -t berthsight-serve .
FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/berthsight
ENV PATH=/opt/berthsight/bin:$PATH
WORKDIR /source
COPY . .
RUN pip install --quiet --only-binary :all: --constraint constraints.txt --requirement docker/serve-requirements.txt
RUN pip install --quiet --no-deps .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/berthsight /opt/berthsight
RUN useradd --uid 10001 berthsight && install --directory --owner berthsight /cache /recordings
USER 10001
ENV PATH=/opt/berthsight/bin:$PATH
# Kernels are compiled for the processor at hand on the first start. Keep /cache in a volume to do that once.
ENV NUMBA_CACHE_DIR=/cache
ENV BERTHSIGHT_MODELS=/models
# The server will not start on this address without TLS, a token or --allow-unprotected.
ENV BERTHSIGHT_LISTEN=0.0.0.0:50051
EXPOSE 50051
HEALTHCHECK --interval=10s --timeout=10s --start-period=5m CMD ["berthsight", "health"]
ENTRYPOINT ["berthsight", "serve"]
