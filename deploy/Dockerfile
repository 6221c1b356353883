# One image for the API, the Ray head and the workers. Build it from the top of the repository:
#   docker build -f deploy/Dockerfile -t tailbound .
FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/tailbound \
    && /opt/tailbound/bin/pip install --no-cache-dir -c constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/tailbound /opt/tailbound
RUN useradd --create-home --uid 10001 tailbound \
    && install -d -o tailbound -g tailbound /data \
    && ln -s /opt/tailbound/bin/ray /opt/tailbound/bin/tailbound /usr/local/bin/
# A Ray head that finds this file asks no cloud metadata address.
COPY deploy/ray_bootstrap_config.yaml /home/tailbound/
ENV PATH=/opt/tailbound/bin:$PATH
ENV HOME=/home/tailbound
ENV TAILBOUND_DATA_DIR=/data
ENV RAY_AUTH_MODE=token
ENV RAY_USAGE_STATS_ENABLED=0
ENV RAY_USAGE_STATS_REPORT_URL=disabled
# Give up on a silent node or head in about 20 s, where Ray's defaults take a minute or more.
ENV RAY_health_check_timeout_ms=3000
ENV RAY_health_check_period_ms=1000
ENV RAY_gcs_rpc_server_reconnect_timeout_s=20
USER 10001
WORKDIR /home/tailbound
EXPOSE 8000
CMD ["tailbound", "serve", "--host", "0.0.0.0"]
