"""Reaching a real Redis as it is deployed: over TLS, through Sentinels' logins, and managed."""

import asyncio
import gc
import os
import signal
import subprocess
from pathlib import Path

import pytest

from lastlook_service.books.stores.redis_link import link_to
from lastlook_service.books.stores.redis_url import RedisUrl
from lastlook_service.books.stores.store import StoreError
from tests.books.networks import QUICK_SYNC
from tests.books.stores import BOOK, RedisServer, audit, free_port, keeping, prepare, record, trade
from tests.servers import wait_for

SENTINEL_RIGHTS = "+sentinel|master +sentinel|get-master-addr-by-name"  # as in docs/redis.md


def refusal(url):
    with pytest.raises(StoreError) as raised:
        prepare(url)
    return str(raised.value)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """A private CA, its certificates for Redis and for a client, and an unrelated CA."""
    folder = tmp_path_factory.mktemp("certificates")

    def make(name, *options):
        new = ("req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes")
        files = ("-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem")
        command = ["openssl", *new, *files, *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    for name in ("ca", "stranger"):
        make(name, "-addext", "keyUsage=critical,keyCertSign")
    for name in ("redis", "client"):
        make(name, "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1")
    return folder


def tls_settings(certificates, port):
    return (
        f"tls-port {port}\ntls-ca-cert-file {certificates}/ca.pem\n"
        f"tls-cert-file {certificates}/redis.pem\ntls-key-file {certificates}/redis.key\n"
    )


def client_certificate(certificates, name="client"):
    return f"ssl_certfile={certificates}/{name}.pem&ssl_keyfile={certificates}/{name}.key"


def test_tls_with_a_private_ca_works_and_each_mistake_names_the_certificate(
    tmp_path, certificates, policy
):
    port = free_port()
    url, ca = f"rediss://127.0.0.1:{port}", f"ssl_ca_certs={certificates}/ca.pem"
    client = client_certificate(certificates)
    with RedisServer(tmp_path, config=tls_settings(certificates, port)) as redis:
        assert record(f"{url}?{ca}&{client}", policy, trade(1))[0].accepted
        for wrong, fix in [
            (f"{url}?{client}", "?ssl_ca_certs=PATH"),
            (f"{url}?ssl_ca_certs={certificates}/stranger.pem&{client}", "?ssl_ca_certs=PATH"),
            (f"{url}?ssl_ca_certs={certificates}/nowhere.pem", "nowhere.pem cannot be read"),
            (f"{url}?ssl_ca_certs={certificates}/ca.key", "each file must be PEM"),
            (f"rediss://localhost:{port}?{ca}&{client}", "name the host exactly"),
            (f"{url}?{ca}", "?ssl_certfile=PATH"),
            (f"{url}?{ca}&{client_certificate(certificates, 'stranger')}", "signed by its CA"),
        ]:
            message = refusal(wrong)
            assert fix in message
            assert "certificate" in message.replace(str(certificates), "")
            assert "has room" not in message
        assert "write rediss://" in refusal(f"redis://127.0.0.1:{port}")
        assert "need rediss://" in refusal(f"redis://127.0.0.1:{port}?{ca}")
        plain_port = f"rediss://127.0.0.1:{redis.port}?{ca}&socket_connect_timeout=0.2"
        assert "write redis://" in refusal(plain_port)

        redis.client.config_set("tls-auth-clients", "no")
        assert audit(f"{url}?{ca}")[BOOK].inventory == 1


@pytest.mark.parametrize("is_in_use", [False, True])
def test_a_tls_socket_is_closed_though_redis_does_not_answer(tmp_path, certificates, is_in_use):
    port = free_port()
    options = f"ssl_ca_certs={certificates}/ca.pem&{client_certificate(certificates)}"

    async def count_sockets_left():
        link = link_to(RedisUrl.parse(f"rediss://127.0.0.1:{port}?{options}"))
        before = len([*Path("/dev/fd").iterdir()])
        assert await link.run([("PING",)], 30) == [b"PONG"]
        redis.process.send_signal(signal.SIGSTOP)
        os.waitpid(redis.process.pid, os.WUNTRACED)
        if is_in_use:
            with pytest.raises(TimeoutError):
                await link.run([("PING",)], 0.01)
        await link.aclose()
        for _ in range(3):  # asyncio closes a socket in a later round of its loop
            await asyncio.sleep(0)
        return len([*Path("/dev/fd").iterdir()]) - before

    with RedisServer(tmp_path, config=tls_settings(certificates, port)) as redis:
        gc.collect()
        assert asyncio.run(count_sockets_left()) == 0


def test_sentinels_are_asked_over_tls_too(tmp_path, certificates, policy):
    master_port, sentinel_port = free_port(), free_port()
    watch = f"tls-replication yes\nsentinel monitor books 127.0.0.1 {master_port} 1\n"
    url = f"rediss+sentinel://127.0.0.1:{sentinel_port}/books?{client_certificate(certificates)}"
    with (
        RedisServer(tmp_path / "master", config=tls_settings(certificates, master_port)),
        RedisServer(
            tmp_path / "sentinel",
            "--sentinel",
            config=tls_settings(certificates, sentinel_port) + watch,
        ),
    ):
        assert record(f"{url}&ssl_ca_certs={certificates}/ca.pem", policy, trade(1))[0].accepted
        assert "Name the CA that signed Redis's certificate" in refusal(url)


@pytest.mark.parametrize("default_user", ["off", "-@all"])
def test_a_sentinel_may_have_its_own_user(tmp_path, redis, policy, default_user):
    watch = f"sentinel monitor books 127.0.0.1 {redis.port} 1\n"
    with RedisServer(tmp_path, "--sentinel", config=watch) as sentinel:
        for rules in (f"asker on >hunter2& {SENTINEL_RIGHTS}", f"default {default_user}"):
            sentinel.client.execute_command("ACL", "SETUSER", *rules.split())
        url = f"redis+sentinel://127.0.0.1:{sentinel.port}/books"
        login = "sentinel_username=asker&sentinel_password=hunter2%26"
        assert record(f"{url}?{login}", policy, trade(1))[0].accepted
        for wrong in ("", "?sentinel_password=hunter2%26", f"?{login}x"):
            message = refusal(url + wrong)
            assert "sentinel_username=USER" in message
            assert "hunter2" not in message


def test_a_managed_redis_with_a_replica_keeps_fills_through_a_failover(
    tmp_path, policy, monkeypatch
):
    # A new replica may take a second to send its first confirmation.
    monkeypatch.setattr("lastlook_service.books.stores.redis_store.REPLICA_WAIT_S", 30)
    managed = (*QUICK_SYNC, "--rename-command", "CONFIG", "")

    async def fill(url):
        async with keeping(url, replicas=1) as keeper:
            for n in range(5):
                await keeper.submit(BOOK, trade(n), policy)

    with (
        RedisServer(tmp_path / "master", *managed) as master,
        RedisServer(tmp_path / "replica", *managed) as replica,
    ):
        replica.client.replicaof("127.0.0.1", master.port)
        master.client.set("ready", 1)
        wait_for(lambda: master.client.wait(1, 100) and replica.client.get("ready"), "the replica")
        assert prepare(master.url, is_unsafe=False).replicas_at_start == 1
        with pytest.raises(StoreError, match="nor has a replica to confirm"):
            prepare(master.url, replicas=0, is_unsafe=False)
        asyncio.run(fill(master.url))

        master.kill()
        replica.client.replicaof("no", "one")
        assert audit(replica.url)[BOOK].inventory == 5

        replica.kill()
        replica.start()  # from the snapshot that it was first sent
        assert not replica.client.keys("lastlook:*journal*")
