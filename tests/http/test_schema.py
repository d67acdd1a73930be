import subprocess
import sys

from lastlook.config.file import EXAMPLES, load_config
from tests.http.common import TOKEN

# Left out: "valid by the schema is accepted", since a price must also lie on the model's tick,
# and its converse, since numbers in quotes are accepted too.
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance,unsupported_method"
)


def test_every_example_works(client):
    paths = client.get("/openapi.json").json()["paths"]
    posts = {path: item["post"] for path, item in paths.items() if "post" in item}
    names = ("quote", "quote/batch", "validate", "validate/try", "hedge")
    assert posts.keys() == {f"/v1/{name}" for name in names}
    for path, operation in posts.items():
        example = operation["requestBody"]["content"]["application/json"]["example"]
        if path == "/v1/hedge":  # it names the packaged desk
            assert load_config(EXAMPLES / f"{example['model']}.toml").hedging
            example["model"] = "DESK"
        assert client.post(path, json=example).status_code == 200


def test_no_optional_key_of_a_request_looks_required_to_a_generator(client):
    """openapi-typescript makes a key that has a `default` required."""
    schemas = client.get("/openapi.json").json()["components"]["schemas"]
    for name in ("QuoteRequest", "ValidateRequest", "HedgeRequest"):
        keys, required = schemas[name]["properties"], schemas[name]["required"]
        assert not [key for key in keys if "default" in keys[key]]
        assert keys["volatility_bp"]["x-default"] is None
        assert "volatility_bp" not in required


def test_schemathesis_finds_nothing(server, tmp_path):
    # Most requests name a real model, so that they reach the policy and not just the 404.
    (tmp_path / "schemathesis.toml").write_text(
        '[dictionaries.models]\nvalues = ["EURUSD", "FIRM", "DESK"]\n'
        '[parameters]\n"body.model" = { dictionary = "models", probability = 0.9 }\n'
    )
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json"]
    command += ["--checks", CHECKS, "--max-examples", "40", "--seed", "1"]
    command += ["--suppress-health-check", "all", "--request-timeout", "60"]
    command += ["--header", f"Authorization: Bearer {TOKEN}"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "Tested: 9" in run.stdout
