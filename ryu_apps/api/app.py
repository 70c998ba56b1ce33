"""The WSGI application: access, limits and errors around the routes."""

import traceback
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from http import HTTPStatus
from pathlib import Path

from flask import Flask, Response, request
from pydantic_core import to_json
from werkzeug.exceptions import HTTPException

from ryu_apps.api import bodies, controller_views, metrics
from ryu_apps.api.access import Tokens
from ryu_apps.api.description import ERROR_TYPE, openapi
from ryu_apps.api.routes import ROUTES, Call, Route
from ryu_apps.api.schemas import ErrorReply, FieldError, Health, StandbyReply
from ryu_apps.cluster.node import Node
from ryu_apps.runtime.errors import ChangeFailed, Conflict, NotFound, NotLeader, NotReady, Refused, Unknown
from ryu_apps.runtime.loops import paced
from stringer_engine.errors import Fault, InputError
from stringer_engine.inputs.schema import validate

DASHBOARD = Path(__file__).parent.parent / "dashboard"
STATUS_OF: dict[type[Refused], int] = {NotFound: 404, Conflict: 409, NotReady: 503, Unknown: 504}
SAFETY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def create_app(node: Node, tokens: Tokens) -> Flask:
    """Only the dashboard's files, /healthz, /readyz and /openapi.json are served without a token."""
    app = Flask(__name__, static_folder=DASHBOARD, static_url_path="/dashboard")
    app.config["MAX_CONTENT_LENGTH"] = bodies.MAX_BYTES + 1
    app.url_map.merge_slashes = False

    def dispatch(route: Route, name: str = "") -> Response:
        tokens.check(request, writes=route.method != "GET")
        query = validate(route.query, request.args.to_dict())
        writes = route.method != "GET" and not getattr(query, "dry_run", False)
        try:
            with bodies.received(request.stream, route.body, name) if route.body else nullcontext() as body:
                status, reply = route.handler(Call(node, writes, query, body, name))
        except ChangeFailed as failure:
            if node.controller:
                raise
            raise NotLeader("this controller no longer leads") from failure  # which is why it failed
        return Response(_json(reply), status, mimetype="application/json")

    for route in ROUTES:
        rule = route.path.replace("{name}", "<name>")
        app.add_url_rule(rule, route.handler.__name__, partial(dispatch, route), methods=[route.method])

    @app.get("/")
    def dashboard() -> Response:
        return app.send_static_file("index.html")

    @app.get("/healthz")
    def health() -> Response:
        reply = Health(ready=False, solving=False)
        if controller := node.controller:
            reply = Health(ready=(now := controller.snapshot()).discovered, solving=now.solving)
        return Response(to_json(reply), mimetype="application/json")

    @app.get("/readyz")
    def readiness() -> Response:
        reply = controller_views.readiness(node)
        return Response(to_json(reply), 200 if reply.ready else 503, mimetype="application/json")

    @app.get("/openapi.json")
    def description() -> Response:
        return Response(to_json(openapi()), mimetype="application/json")

    @app.get("/metrics")
    def scrape() -> Response:
        tokens.check(request, writes=False)
        return Response(metrics.exposition(node), content_type=metrics.CONTENT_TYPE)

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(SAFETY_HEADERS)
        return response

    @app.errorhandler(InputError)
    @app.errorhandler(Refused)
    def refused(error: InputError | Refused) -> Response:
        # These frames hold the body, in a cycle that only a rare full collection would free.
        traceback.clear_frames(error.__traceback__)
        if isinstance(error, InputError):
            return _problem(422, str(error), error.faults)
        status = next((status for kind, status in STATUS_OF.items() if isinstance(error, kind)), 502)
        return _problem(status, str(error), [Fault(error.field, str(error))] if error.field else [])

    @app.errorhandler(NotLeader)
    def not_leader(error: NotLeader) -> Response:
        reply = StandbyReply(title=HTTPStatus(503).phrase, status=503, detail=str(error), leader=error.leader)
        return Response(to_json(reply), 503, mimetype=ERROR_TYPE)

    @app.errorhandler(HTTPException)
    def http_error(error: HTTPException) -> Response:
        detail = bodies.TOO_LARGE if error.code == 413 else error.description or error.name
        response = _problem(error.code or 500, detail, [])
        response.headers.extend(header for header in error.get_headers() if header[0] != "Content-Type")
        return response

    return app


def _json(reply: object) -> bytes:
    if isinstance(reply, list):
        return b"[%s]" % b",".join(map(to_json, paced(reply)))
    return b"" if reply is None else to_json(reply)


def _problem(status: int, detail: str, faults: Iterable[Fault]) -> Response:
    def text(words: str) -> str:
        return words.encode(errors="backslashreplace").decode()

    errors = [FieldError(field=text(fault.field), message=text(fault.message)) for fault in faults]
    reply = ErrorReply(title=HTTPStatus(status).phrase, status=status, detail=text(detail), errors=errors)
    return Response(to_json(reply), status, mimetype=ERROR_TYPE)
