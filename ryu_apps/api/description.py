"""/openapi.json, from the routes' declarations and the models that validate their input."""

from functools import cache
from http import HTTPStatus
from importlib.metadata import version
from typing import Any

from pydantic import TypeAdapter

from ryu_apps.api.routes import ROUTES, Route
from ryu_apps.api.schemas import ErrorReply, Health, Readiness, StandbyReply

ERROR_TYPE = "application/problem+json"
ERRORS = {
    400: "The request could not be read",
    401: "No valid token",
    403: "The token is read-only, or the request came from another origin",
    404: "No such chain or server",
    409: "No room, or a conflict with what is in force",
    413: "The body is too large",
    422: "Invalid input",
    502: "A switch, a VNF, the solver or the store failed; nothing has changed",
    503: "The fabric has not been discovered yet, another controller leads, or etcd cannot be reached",
    504: "The store did not answer, so it is not known whether the change will hold",
}


@cache
def openapi() -> dict[str, Any]:
    kinds = {ErrorReply, Health, Readiness, StandbyReply}
    kinds |= {kind for route in ROUTES for kind in (route.reply, route.body, route.query) if kind}
    keyed, shared = TypeAdapter.json_schemas(
        [(kind, "validation", TypeAdapter(kind)) for kind in kinds],
        ref_template="#/components/schemas/{model}",
    )
    schemas = {kind: schema for (kind, _), schema in keyed.items()}
    models = shared["$defs"]
    errors = {
        str(status): {
            "description": text,
            "content": {ERROR_TYPE: {"schema": schemas[StandbyReply if status == 503 else ErrorReply]}},
        }
        for status, text in ERRORS.items()
    }

    def operation(route: Route) -> dict[str, Any]:
        query = models[route.query.__name__]
        parameters = [
            {"name": name, "in": "query", "required": name in query.get("required", ()), "schema": schema}
            for name, schema in query["properties"].items()
        ]
        if "{name}" in route.path:
            name = models["ChainRequest"]["properties"]["name"]
            parameters.append({"name": "name", "in": "path", "required": True, "schema": name})
        content = {"content": {"application/json": {"schema": schemas[route.reply]}}} if route.reply else {}
        described: dict[str, Any] = {
            "operationId": route.handler.__name__,
            "summary": route.handler.__doc__,
            "parameters": parameters,
            "responses": {str(s): {"description": HTTPStatus(s).phrase, **content} for s in route.statuses}
            | errors,
        }
        if route.body:
            body = {"application/json": {"schema": schemas[route.body]}}
            described["requestBody"] = {"required": True, "content": body}
        return described

    def plain(summary: str, schema: object, media_type: str = "application/json") -> dict[str, Any]:
        success = {"description": "OK", "content": {media_type: {"schema": schema}}}
        return {"summary": summary, "responses": {"200": success, **errors}}

    readiness = plain("Whether it can make and store a change.", schemas[Readiness])
    readiness["responses"]["503"] = readiness["responses"]["200"] | {"description": "It cannot"}
    paths: dict[str, Any] = {
        "/healthz": {"get": plain("Whether the controller is up.", schemas[Health]) | {"security": []}},
        "/readyz": {"get": readiness | {"security": []}},
        "/metrics": {"get": plain("Prometheus metrics.", {"type": "string"}, "text/plain")},
    }
    for route in ROUTES:
        paths.setdefault(route.path, {})[route.method.lower()] = operation(route)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Stringer", "version": version("stringer")},
        "security": [{"token": []}],
        "paths": paths,
        "components": {"schemas": models, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }
