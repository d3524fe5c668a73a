FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY peerwatt/*.py peerwatt/py.typed peerwatt/
COPY protocol protocol/
COPY scenarios scenarios/
COPY node node/
RUN python -m venv /opt/peerwatt && /opt/peerwatt/bin/pip install --no-cache-dir --quiet .

FROM python:3.11-slim
COPY --from=build /opt/peerwatt /opt/peerwatt
ENV PATH=/opt/peerwatt/bin:/usr/local/bin:/usr/bin:/bin
USER 10001:10001
EXPOSE 7400 8400
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["peerwatt", "status", "127.0.0.1:8400"]
ENTRYPOINT ["peerwatt"]
CMD ["node", "/node/node.toml"]
