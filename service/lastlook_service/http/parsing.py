"""A second, slower reading of a body that the strict decoder refused.

It accepts harmless variations (numbers in quotes, a byte order mark), and otherwise
names the field at fault, even when that holds NaN, which is not JSON.
"""

import difflib
import json
import math
import re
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
    return {field.encode_name: field.type for field in msgspec.structs.fields(request_type)}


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
        key = field.encode_name
        kind = getattr(field.type, "type", field.type)  # without its description
        if isinstance(kind, inspect.ListType) and key in document:
            values[field.name] = _array(document[key], kind, key)
            continue
        try:
            if key in document:
                values[field.name] = _value(document[key], annotations[key])
            elif field.required:
                raise ValueError("is missing")
        except ValueError as error:
            schema = getattr(field.type, "extra_json_schema", None) or {}
            fix = f". Give {schema['description']}" if "description" in schema else ""
            raise RequestError(key, f"{error}{fix}") from None
    return shape.cls(**values)


def _value(value: object, annotation: Any) -> object:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)  # which passes for either kind of number
    try:  # only text is coerced, or a number would pass for a time or for true
        converted = msgspec.convert(value, annotation, strict=not isinstance(value, str | dict))
        msgspec.json.encode(converted)
    except UnicodeError:
        raise ValueError("must be valid Unicode") from None
    except msgspec.ValidationError as error:
        if longest := re.search(r"length <= (\d+)", str(error)):
            raise ValueError(f"must have at most {int(longest[1]):,} characters") from None
        if isinstance(value, dict) and re.search(r"`\$\.\w|field `", str(error)):
            raise ValueError(f"has a wrong or missing key ({error})") from None
        is_no_number = re.match(r"Expected `float.*, got", str(error))
        problem = "must be a finite number, not" if is_no_number else "cannot be"
        raise ValueError(f"{problem} {_show(value)}") from None
    numbers = converted.values() if isinstance(converted, dict) else [converted]
    if any(isinstance(each, float) and not math.isfinite(each) for each in numbers):
        raise ValueError(f"must be a finite number, not {_show(value)}")
    return converted


def _show(value: object) -> str:
    if isinstance(value, list | dict):
        return "an array" if isinstance(value, list) else "an object"
    return json.dumps(value[:40] if isinstance(value, str) else value)
