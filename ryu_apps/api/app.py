"""The WSGI application: access, limits and errors around the routes."""

from collections.abc import Iterable
from functools import partial
from http import HTTPStatus
from pathlib import Path

from eventlet import tpool
from flask import Flask, Response, request
from pydantic_core import to_json
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge

from ryu_apps.api import controller_views, metrics
from ryu_apps.api.access import Tokens
from ryu_apps.api.description import ERROR_TYPE, openapi
from ryu_apps.api.routes import ROUTES, Call, Route
from ryu_apps.api.schemas import ErrorReply, FieldError, Health, StandbyReply
from ryu_apps.cluster.node import Node
from ryu_apps.runtime.errors import ChangeFailed, Conflict, NotFound, NotLeader, NotReady, Refused, Unknown
from ryu_apps.runtime.loops import paced
from stringer_engine.reading import Fault, InputError, parse_document, validate

MAX_BODY_BYTES = 8 * 2**20
QUICK_BODY_BYTES = 4096
"""A larger body is parsed in a thread, where it does not hold up OpenFlow."""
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
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES + 1
    app.url_map.merge_slashes = False

    def dispatch(route: Route, name: str = "") -> Response:
        tokens.check(request, writes=route.method != "GET")
        query = validate(route.query, request.args.to_dict())
        writes = route.method != "GET" and not getattr(query, "dry_run", False)
        try:
            status, reply = route.handler(Call(node, writes, query, _body() if route.body else None, name))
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
    def invalid(error: InputError) -> Response:
        return _problem(422, str(error), error.faults)

    @app.errorhandler(Refused)
    def refused(error: Refused) -> Response:
        faults = [Fault(error.field, str(error))] if error.field else []
        return _problem(
            next((s for kind, s in STATUS_OF.items() if isinstance(error, kind)), 502), str(error), faults
        )

    @app.errorhandler(NotLeader)
    def not_leader(error: NotLeader) -> Response:
        reply = StandbyReply(title=HTTPStatus(503).phrase, status=503, detail=str(error), leader=error.leader)
        return Response(to_json(reply), 503, mimetype=ERROR_TYPE)

    @app.errorhandler(HTTPException)
    def http_error(error: HTTPException) -> Response:
        too_large = isinstance(error, RequestEntityTooLarge)
        detail = (
            f"the body is over the limit of {MAX_BODY_BYTES >> 20} MiB" if too_large else error.description
        )
        response = _problem(error.code or 500, detail or error.name, [])
        response.headers.extend(
            (name, value) for name, value in error.get_headers() if name != "Content-Type"
        )
        return response

    return app


def _json(reply: object) -> bytes:
    if isinstance(reply, list):
        return b"[%s]" % b",".join(map(to_json, paced(reply)))
    return b"" if reply is None else to_json(reply)


def _body() -> object:
    # A chunked body is cut off at the configured length rather than refused, hence the extra byte.
    if len(data := request.get_data()) > MAX_BODY_BYTES:
        raise RequestEntityTooLarge
    try:
        parse = partial(parse_document, data, "body.json")
        return parse() if len(data) < QUICK_BODY_BYTES else tpool.execute(parse)
    except InputError as error:
        raise InputError([Fault(fault.field or "body", fault.message) for fault in error.faults]) from None


def _problem(status: int, detail: str, faults: Iterable[Fault]) -> Response:
    def text(words: str) -> str:
        return words.encode(errors="backslashreplace").decode()

    errors = [FieldError(field=text(fault.field), message=text(fault.message)) for fault in faults]
    reply = ErrorReply(title=HTTPStatus(status).phrase, status=status, detail=text(detail), errors=errors)
    return Response(to_json(reply), status, mimetype=ERROR_TYPE)
