"""Finds the changes between two OpenAPI documents that would break a caller written against the older."""

_CEILINGS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")
_FLOORS = ("minimum", "exclusiveMinimum", "minLength", "minItems")


def breaking_changes(old, new):
    return [
        f"{method.upper()} {path}: {fault}"
        for path, operations in old["paths"].items()
        for method, operation in operations.items()
        for fault in _operation_faults(old, new, operation, new["paths"].get(path, {}).get(method))
    ]


def _operation_faults(old, new, was, now):
    if now is None:
        yield "is gone"
        return
    yield from _schema_faults(old, new, _parameters(was), _parameters(now), True, "parameters")
    bodies = [("body", was.get("requestBody", {}), now.get("requestBody", {}))]
    bodies += [(status, answer, now["responses"].get(status)) for status, answer in was["responses"].items()]
    for name, before, after in bodies:
        if after is None:
            yield f"{name} is gone"
            continue
        for media_type, content in before.get("content", {}).items():
            if (current := after.get("content", {}).get(media_type)) is None:
                yield f"{name} is no longer {media_type}"
            else:
                yield from _schema_faults(old, new, content["schema"], current["schema"], name == "body", name)


def _parameters(operation):
    given = operation.get("parameters", ())
    required = [each["name"] for each in given if each.get("required")]
    return {"properties": {each["name"]: each["schema"] for each in given}, "required": required}


def _choices(document, schema):
    if "$ref" in schema:
        return _choices(document, document["components"]["schemas"][schema["$ref"].rpartition("/")[2]])
    return (
        [choice for each in schema["anyOf"] for choice in _choices(document, each)] if "anyOf" in schema else [schema]
    )


def _schema_faults(old, new, was, now, is_sent, where):
    """Each old alternative needs a new one that stands for it. More alternatives, such as new kinds, are fine."""
    for before in _choices(old, was):
        yield from min(
            (list(_faults(old, new, before, after, is_sent, where)) for after in _choices(new, now)), key=len
        )


def _faults(old, new, was, now, is_sent, where):
    for word in ("type", "const", "pattern"):
        if was.get(word) != now.get(word) and not (is_sent and word not in now):
            yield f"{where} has another {word}"
    if "enum" in now and not ("enum" in was and set(was["enum"]) <= set(now["enum"])):
        yield f"{where} lost a value"
    before, after = set(was.get("required", ())), set(now.get("required", ()))
    for name in sorted(after - before if is_sent else before - after):
        yield f"{where}.{name} is {'now required' if is_sent else 'no longer always given'}"
    for word in (*_CEILINGS, *_FLOORS) if is_sent else ():
        sign = 1 if word in _CEILINGS else -1
        if word in now and (word not in was or sign * now[word] < sign * was[word]):
            yield f"{where} has a tighter {word}"
    for name, part in was.get("properties", {}).items():
        if name in now.get("properties", {}):
            yield from _schema_faults(old, new, part, now["properties"][name], is_sent, f"{where}.{name}")
        else:
            yield f"{where}.{name} is gone"
    for word in ("items", "additionalProperties"):
        if isinstance(was.get(word), dict) and isinstance(now.get(word), dict):
            yield from _schema_faults(old, new, was[word], now[word], is_sent, f"{where}.*")
