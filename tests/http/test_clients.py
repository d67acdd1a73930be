"""Other people's clients, with their defaults, directly and through nginx."""

import json
import os
import shutil
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from threading import Event

import httpx
import pytest

from tests.http.common import JSON, QUOTE, STATE, TOKEN, as_json, metric, problem
from tests.servers import serving, wait_for

# Each client posts every file to the URL with its token, and prints one answer a line.
JAVA = """
import java.net.URI;
import java.net.http.*;
import java.nio.file.Path;

public class Post {
    public static void main(String[] words) throws Exception {
        var client = HttpClient.newHttpClient();
        for (int at = 1; at < words.length; at += 2) {
            var request = HttpRequest.newBuilder(URI.create(words[0]))
                .header("Authorization", "Bearer " + words[at])
                .header("Content-Type", "application/json")
                .POST(HttpRequest.BodyPublishers.ofFile(Path.of(words[at + 1])));
            var answer = client.send(request.build(), HttpResponse.BodyHandlers.ofString());
            System.out.println(answer.body());
        }
    }
}
"""
NODE = """
import { readFileSync } from "node:fs";
const [url, ...words] = process.argv.slice(2);
for (let at = 0; at < words.length; at += 2) {
  const headers = { Authorization: `Bearer ${words[at]}`, "Content-Type": "application/json" };
  const answer = await fetch(url, { method: "POST", headers, body: readFileSync(words[at + 1]) });
  console.log(await answer.text());
}
"""
NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
  access_log off;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
  uwsgi_temp_path .; scgi_temp_path .;
  upstream lastlook { %%(upstream)s keepalive 16; }
  server { %(server)s }
}
"""
WITH_TLS = """
listen 127.0.0.1:%(port)d ssl;
ssl_certificate cert.pem; ssl_certificate_key key.pem;
location /default/ { proxy_pass http://lastlook/; }
location /pooled/ {
  proxy_pass http://lastlook/;
  proxy_http_version 1.1;
  proxy_set_header Connection "";
  proxy_request_buffering off;
}
"""
PLAIN = """
listen 127.0.0.1:%(port)d;
location / { proxy_pass http://lastlook; proxy_http_version 1.1; proxy_set_header Connection ""; }
"""


def program(name):
    search = f"{os.environ['PATH']}{os.pathsep}/usr/sbin"
    return shutil.which(name, path=search) or pytest.skip(f"needs {name}")


def output(*command, cwd):
    variables = {"PATH": os.environ["PATH"], "HOME": os.environ.get("HOME", "")}  # no proxy
    return subprocess.check_output(command, cwd=cwd, env=variables, text=True, timeout=120)


@pytest.fixture
def posts(tmp_path, policies):
    """Tokens and bodies, and a check of their answers. The last is on a used connection."""
    small, large = json.dumps(QUOTE), json.dumps(QUOTE).ljust(900_000)
    sent = [(TOKEN, small), ("wrong", large), (TOKEN, large), (TOKEN, "{}"), (TOKEN, small)]
    for place, (_, body) in enumerate(sent):
        (tmp_path / f"{place}.json").write_text(body)

    def check(printed):
        quote = as_json(policies["EURUSD"].quote(**STATE))
        found = [json.loads(line) for line in printed.splitlines()]
        assert [each.get("status", each) for each in found] == [quote, 401, quote, 422, quote]

    return [(token, f"{place}.json") for place, (token, _) in enumerate(sent)], check


@pytest.mark.parametrize(
    "options", [[], ["--http2"], ["--http1.0"], ["-H", "Transfer-Encoding: chunked"]], ids=str
)
def test_curl(server, posts, tmp_path, options):
    words = []
    for token, file in posts[0]:
        words += ["--next", *options, "-sS", "-w", "\n", "--data-binary", f"@{file}"]
        words += ["-H", f"Authorization: Bearer {token}", "-H", "Content-Type: application/json"]
        words.append(f"{server.url}/v1/quote")
    posts[1](output(program("curl"), *words[1:], cwd=tmp_path))


@pytest.mark.parametrize(
    ("name", "file", "source"), [("java", "Post.java", JAVA), ("node", "post.mjs", NODE)], ids="jn"
)
def test_javas_client_and_nodes_fetch(server, posts, tmp_path, name, file, source):
    program("javac" if name == "java" else name)  # a runtime alone cannot run a source file
    (tmp_path / file).write_text(source)
    words = [word for pair in posts[0] for word in pair]
    posts[1](output(program(name), file, f"{server.url}/v1/quote", *words, cwd=tmp_path))


@contextmanager
def running_nginx(config, folder, *servers):
    """nginx in front of the servers. Yields its port."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    upstream = "".join(f"server {each.url.removeprefix('http://')};" for each in servers)
    (folder / "nginx.conf").write_text(config % {"upstream": upstream, "port": port})

    def is_up():
        assert process.poll() is None
        with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
            return True

    command = [program("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    with subprocess.Popen(command) as process:
        try:
            wait_for(is_up, "nginx")
            yield port
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def proxy(server, tmp_path_factory):
    """An httpx client of nginx, which ends TLS and adds a prefix."""
    folder = tmp_path_factory.mktemp("nginx")
    certify = "req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    output(program("openssl"), *certify.split(), "-addext=subjectAltName=IP:127.0.0.1", cwd=folder)
    with (
        running_nginx(NGINX % {"server": WITH_TLS}, folder, server) as port,
        httpx.Client(
            base_url=f"https://127.0.0.1:{port}",
            headers=server.headers | JSON,
            verify=ssl.create_default_context(cafile=folder / "cert.pem"),
            follow_redirects=True,
            timeout=60,
            trust_env=False,
        ) as client,
    ):
        yield client


def test_a_server_that_stops_behind_nginx_loses_no_request(server, folder, tmp_path):
    """nginx does not send a POST again, so each one that the server dropped would be a 502."""
    statuses, is_done = [], Event()

    def keep_posting():
        with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            while not is_done.is_set():
                connection.request("POST", "/v1/quote", json.dumps(QUOTE), server.headers | JSON)
                (answer := connection.getresponse()).read()
                statuses.append(answer.status)

    with (
        serving(folder, token=TOKEN) as leaving,
        running_nginx(NGINX % {"server": PLAIN}, tmp_path, leaving, server) as port,
        ThreadPoolExecutor(16) as pool,
    ):
        callers = [pool.submit(keep_posting) for _ in range(16)]
        try:
            wait_for(lambda: len(statuses) > 500)
            assert metric(leaving.client, "lastlook_requests_total", route="/v1/quote") > 100
            assert leaving.stop() == 0
        finally:
            is_done.set()
        assert [caller.exception() for caller in callers] == [None] * 16
    assert set(statuses) == {200}


@pytest.mark.parametrize("prefix", ["/default", "/pooled"])
def test_through_nginx(proxy, posts, tmp_path, prefix):
    def post(token, file):
        how = {"content": (tmp_path / file).read_bytes()}
        return proxy.post(f"{prefix}/v1/quote", headers={"Authorization": f"Bearer {token}"}, **how)

    posts[1]("\n".join(post(*pair).text for pair in posts[0]))
    listing = proxy.get(f"{prefix}/v1/models/")
    assert (listing.status_code, listing.history) == (200, [])
    page = proxy.get(f"{prefix}/docs/")
    assert (page.status_code, page.url.scheme, page.url.path) == (200, "https", f"{prefix}/docs")
    problem(proxy.get(f"{prefix}/v1/nothing/"), 404)
