"""Other people's clients, with their defaults, directly and through nginx."""

import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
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
  %s
}
"""
WITH_TLS = """
upstream lastlook { server 127.0.0.1:8000; keepalive 16; }
server {
  ssl_certificate cert.pem; ssl_certificate_key key.pem;
  location /default/ { proxy_pass http://lastlook/; }
  location /pooled/ {
    proxy_pass http://lastlook/;
    proxy_http_version 1.1;
    proxy_set_header Connection "";
    proxy_request_buffering off;
  }
}
"""
MANUAL = Path(__file__).parents[2] / "docs" / "deployment.md"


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
def running_nginx(block, folder, *servers):
    """nginx with the servers in place of the block's ports 8000 and 8001. Yields its own port."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for written, server in enumerate(servers, 8000):
        block = block.replace(f"127.0.0.1:{written}", server.url.removeprefix("http://"))
    listen = f"listen 127.0.0.1:{port} {'ssl' if 'ssl_' in block else ''};"
    (folder / "nginx.conf").write_text(NGINX % block.replace("server {", f"server {{ {listen}"))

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
        running_nginx(WITH_TLS, folder, server) as port,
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


@pytest.mark.parametrize("resends", [True, False])
def test_the_manuals_nginx_block_loses_no_quote_while_servers_restart(folder, tmp_path, resends):
    """A crash needs nginx to send a POST again. A stop does not: the server drops none."""
    block = MANUAL.read_text().split("```nginx")[1].split("```")[0]
    block = block if resends else block.replace(" non_idempotent", "")
    stops = [signal.SIGKILL, signal.SIGTERM] if resends else [signal.SIGTERM]
    statuses, is_done = [], Event()

    def post(connection, headers=JSON):
        connection.request("POST", "/v1/quote", json.dumps(QUOTE), headers)
        (answer := connection.getresponse()).read()
        return answer.status

    def keep_posting():
        with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            while not is_done.wait(0.005):
                statuses.append(post(connection))

    def wait_for_traffic():
        enough = len(statuses) + 100
        wait_for(lambda: len(statuses) > enough)

    with ExitStack() as stack:
        servers = [stack.enter_context(serving(folder)) for _ in range(2)]
        port = stack.enter_context(running_nginx(block, tmp_path, *servers))
        with closing(HTTPConnection("127.0.0.1", port)) as connection:
            assert post(connection, JSON | {"Host": "example.invalid"}) == 403
        pool = stack.enter_context(ThreadPoolExecutor(8))
        callers = [pool.submit(keep_posting) for _ in range(8)]
        try:
            for old, how in zip(servers, stops, strict=False):
                wait_for_traffic()
                assert metric(old.client, "lastlook_requests_total", route="/v1/quote") > 10
                old.stop(how)
                wait_for_traffic()
                stack.enter_context(serving(folder, "--port", old.url.rpartition(":")[2]))
            wait_for_traffic()
        finally:
            is_done.set()
        assert [caller.exception() for caller in callers] == [None] * 8
    assert Counter(statuses) == {200: len(statuses)}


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
