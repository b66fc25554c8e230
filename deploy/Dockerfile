# From the repository's root: docker build -f deploy/Dockerfile -t argus-router .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY router /source/router
COPY predictor /source/predictor
COPY argus_files /source/argus_files
RUN python -m venv /opt/argus && /opt/argus/bin/pip install --no-cache-dir "/source[redis,otel,picker,kv-events]"

FROM python:3.12-slim
COPY --from=build /opt/argus /opt/argus
RUN useradd --uid 10001 argus && install -d -o argus /var/lib/argus
ENV PATH=/opt/argus/bin:$PATH
USER 10001
EXPOSE 8000
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/health', timeout=3)"]
ENTRYPOINT ["argus"]
CMD ["serve", "--config=/etc/argus/backends.yaml", "--host=0.0.0.0", "--state-dir=/var/lib/argus", "--log-format=json"]
