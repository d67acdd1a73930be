"""A second, slower reading of a body that the strict decoder refused.

It accepts harmless variations (numbers in quotes, a byte order mark), and otherwise
names the field at fault, even when that holds NaN, which is not JSON.
"""

import difflib
import json
import math
from functools import cache
from typing import Any

import msgspec
from msgspec import inspect

from lastlook.errors import RequestError
from lastlook_service.http.problems import ProblemError


def parse_leniently(body: bytes, request_type: Any) -> Any:
    """An instance of `request_type`, a `Body` or a list of them. Raises a refusal otherwise."""
    if not body:
        raise RequestError("body", "is empty. Send JSON, as shown at /docs")
    try:
        document = json.loads(body, parse_int=float)
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise RequestError("body", f"is not valid JSON: {cause}") from None
    shape = _shape(request_type)
    if isinstance(shape, inspect.StructType):
        return _request(document, shape, "body")
    return _array(document, shape, "body")


def _array(document: object, shape: inspect.ListType, key: str) -> list[object]:
    if not isinstance(document, list) or len(document) > (shape.max_length or math.inf):
        kind = "requests" if key == "body" else key
        raise RequestError(key, f"must be an array of at most {shape.max_length:,} {kind}")
    items = []
    for index, item in enumerate(document):
        try:
            items.append(_request(item, shape.item_type, key))
        except RequestError as error:
            raise ProblemError.of(error).at(index) from None
    return items


@cache
def _shape(request_type: Any) -> Any:
    return inspect.type_info(request_type)


@cache
def _annotations(request_type: type[msgspec.Struct]) -> dict[str, Any]:
    return {field.name: field.type for field in msgspec.structs.fields(request_type)}


def _request(document: object, shape: Any, name: str) -> object:
    annotations = _annotations(shape.cls)
    if not isinstance(document, dict):
        raise RequestError(name, f"must be a JSON object of {', '.join(annotations)}")
    for key in document:
        if key not in annotations:
            shown = key[:50].encode(errors="replace").decode()
            # A caller who renamed an id of its own to the retry key would get old answers back.
            candidates = [known for known in annotations if known != "request_id"]
            near = difflib.get_close_matches(shown.lower(), candidates, n=1)
            fix = f"Did you mean {near[0]}?" if near else f"Use only {', '.join(annotations)}"
            raise RequestError(shown, f"is not a known key. {fix}")
    values: dict[str, object] = {}
    for field in shape.fields:
        kind = getattr(field.type, "type", field.type)  # without its description
        if isinstance(kind, inspect.ListType) and field.name in document:
            values[field.name] = _array(document[field.name], kind, field.name)
            continue
        try:
            if field.name in document:
                values[field.name] = _value(document[field.name], annotations[field.name])
            elif field.required:
                raise ValueError("is missing")
        except ValueError as error:
            schema = getattr(field.type, "extra_json_schema", None) or {}
            fix = f". Give {schema['description']}" if "description" in schema else ""
            raise RequestError(field.name, f"{error}{fix}") from None
    return shape.cls(**values)


def _value(value: object, annotation: Any) -> object:
    kind = _shape(annotation)
    kind = kind.type if isinstance(kind, inspect.Metadata) else kind
    if isinstance(kind, inspect.UnionType) and value is not None:  # X | None
        kind = kind.types[0]
    if isinstance(kind, inspect.FloatType):
        number = _number(value)
        if not math.isfinite(number):
            raise ValueError(f"must be a finite number, not {_show(value)}")
        value = number
    elif isinstance(kind, inspect.DictType) and isinstance(value, dict):
        value = {_value(key, str): _value(each, float) for key, each in value.items()}
    elif isinstance(kind, inspect.StrType) and isinstance(value, str):
        if len(value) > (kind.max_length or math.inf):
            raise ValueError(f"must have at most {kind.max_length:,} characters")
        if value.encode(errors="replace").decode() != value:
            raise ValueError("must be valid Unicode")
    try:
        return msgspec.convert(value, annotation)
    except ValueError:
        raise ValueError(f"cannot be {_show(value)}") from None


def _number(value: object) -> float:
    try:  # float() alone would read "1_0" as 10
        return (
            float(value) if isinstance(value, float | str) and "_" not in str(value) else math.nan
        )
    except ValueError:
        return math.nan


def _show(value: object) -> str:
    if isinstance(value, list | dict):
        return "an array" if isinstance(value, list) else "an object"
    return json.dumps(value[:40] if isinstance(value, str) else value)
