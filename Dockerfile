FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev
WORKDIR /src
COPY . .
RUN python -m venv /opt/lastlook && /opt/lastlook/bin/pip install --no-cache-dir .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/lastlook /opt/lastlook
ENV PATH=/opt/lastlook/bin:$PATH
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --create-home lastlook && install -d -o lastlook /tables /books
USER 10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=3s --start-period=10s CMD ["python", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["lastlook"]
CMD ["serve", "/tables", "--host", "0.0.0.0"]
