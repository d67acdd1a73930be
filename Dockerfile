FROM python:3.11-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

FROM base AS wheel
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev
WORKDIR /src
COPY . .
RUN PIP_CONSTRAINT=pins/all.txt PIP_BUILD_CONSTRAINT=pins/all.txt pip wheel --no-deps --wheel-dir /dist .

# Only what `serve`, `audit` and `export` need.
FROM base AS serving
ENV PATH=/opt/lastlook/bin:$PATH
COPY pins /pins
RUN python -m venv /opt/lastlook && /opt/lastlook/bin/pip install --no-deps --requirement /pins/serving.txt
COPY --from=wheel /dist /dist
RUN pip install --no-deps /dist/*.whl
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --create-home lastlook && install -d -o lastlook /tables /books
USER 10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=3s --start-period=10s CMD ["python", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["lastlook"]
CMD ["serve", "/tables", "--host", "0.0.0.0"]

# Every command. It comes last, so it is the default.
FROM serving AS full
USER root
RUN pip install --constraint /pins/all.txt /dist/*.whl
USER 10001
