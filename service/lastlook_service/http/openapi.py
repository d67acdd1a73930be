"""The OpenAPI document: FastAPI's own routes, with the hot routes, errors and auth added."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from fastapi import FastAPI
from starlette.routing import compile_path

from lastlook_service.http.auth import TOKEN_VARIABLE, least_scope
from lastlook_service.http.front import HotRoute
from lastlook_service.http.problems import PROBLEM_JSON, Problem

_REFERENCE = "#/components/schemas/{name}"
_TOKEN = f"What `lastlook token` printed, or the server's {TOKEN_VARIABLE}"
_MEANINGS = {
    401: "The token is missing or wrong",
    403: "The token's scope is too small, or there is none and the Host or Origin is foreign",
    404: "No such model",
    409: "The request conflicts with the state",
    413: "The body is over 1 MB",
    415: "The body is not declared as JSON",
    422: "A field is missing, unknown or wrong",
    503: "Not available now",
}


def problem_responses(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For the `responses` of a FastAPI route."""
    content = {PROBLEM_JSON: {"schema": {"$ref": _REFERENCE.format(name="Problem")}}}
    return {str(code): {"description": _MEANINGS[code], "content": content} for code in statuses}


def struct_response(struct: type[msgspec.Struct]) -> dict[int | str, dict[str, Any]]:
    """For the `responses` of a FastAPI route, if `document_hot_routes` gets `struct` too."""
    content = {"application/json": {"schema": {"$ref": _REFERENCE.format(name=struct.__name__)}}}
    return {"200": {"description": "The answer", "content": content}}


def document_hot_routes(app: FastAPI, routes: Sequence[HotRoute], structs: Sequence[type]) -> None:
    """Extend what `app` serves at /openapi.json. It is built on first use, for a quick start."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        if app.openapi_schema is None:
            app.openapi_schema = _extend(generate(), routes, structs)
        return app.openapi_schema

    app.openapi = openapi  # type: ignore[method-assign]  # the way that FastAPI documents


def _extend(
    document: dict[str, Any], routes: Sequence[HotRoute], structs: Sequence[type]
) -> dict[str, Any]:
    types = [kind for route in routes for kind in (route.request_type, route.response_type)]
    schemas, components = msgspec.json.schema_components(
        [*types, *structs, Problem], ref_template=_REFERENCE
    )
    for schema in components.values():
        if schema.get("additionalProperties") is False:  # a request
            _keep_optional(schema["properties"].values())
    hot = {
        compile_path(route.path)[1]: {"post": _operation(route, *schemas[2 * at : 2 * at + 2])}
        for at, route in enumerate(routes)
    }
    cold = document["paths"]
    document["paths"] = {path: hot.get(path, {}) | cold.get(path, {}) for path in hot | cold}
    document["components"]["schemas"] |= components
    document["components"]["securitySchemes"] = {
        "token": {"type": "http", "scheme": "bearer", "description": _TOKEN}
    }
    for operation in _guarded(document["paths"]):
        operation["security"] = [{"token": []}, {}]  # needed only if the server has one
        operation["responses"] = dict(
            sorted((operation["responses"] | problem_responses(401, 403)).items())
        )
    return document


def _keep_optional(properties: Iterable[dict[str, Any]]) -> None:
    """Rename `default`, since openapi-typescript makes any key that has one a required key."""
    for each in properties:
        if "default" in each:
            each["x-default"] = each.pop("default")


def _guarded(paths: dict[str, Any]) -> Iterable[dict[str, Any]]:
    for path, operations in paths.items():
        if least_scope(path):
            yield from operations.values()


def _operation(route: HotRoute, request: object, response: object) -> dict[str, Any]:
    name = route.handler.__name__
    return {
        "operationId": name,
        "summary": name.replace("_", " ").title(),
        "description": inspect.getdoc(route.handler),
        "parameters": [
            {"name": parameter, "in": "path", "required": True, "schema": {"type": "string"}}
            for parameter in compile_path(route.path)[2]
        ],
        "requestBody": {
            "required": True,
            "content": {"application/json": {"schema": request, "example": route.example}},
        },
        "responses": {
            "200": {
                "description": "The answer",
                "content": {"application/json": {"schema": response}},
            },
            **problem_responses(413, 415, 422, *route.statuses),
        },
    }
