"""The live page's server. It answers only its own host name and origin."""

import ipaddress
import logging
import socket
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import urlsplit

from flask import Flask, Response, abort, jsonify, request
from werkzeug.serving import BaseWSGIServer, make_server

from neurofri_hw.core.errors import NeurofriError

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# What the page may post: the subject's method, and the keys of its arguments.
ORDERS = {
    "regions": ("choose", "regions", "mode"),
    "scan": ("find_lights",),
    "follow": ("follow", "light"),
    "signal": ("change_signal", "model", "count", "period"),
    "record": ("record", "on"),
}


class Subject(Protocol):
    def snapshot(self) -> dict[str, Any]: ...

    def choose(self, regions: Any, mode: Any) -> None: ...

    def find_lights(self) -> None: ...

    def follow(self, light: Any) -> None: ...

    def change_signal(self, model: Any, count: Any, period: Any) -> None: ...

    def record(self, on: Any) -> None: ...

    def results_csv(self) -> str: ...

    def rig_text(self) -> str | None: ...


def _is_ours(authority: str, host: str) -> bool:
    """A page elsewhere can point a name of its own at this machine, so only our names are answered."""
    try:
        name = urlsplit(f"//{authority}").hostname or ""
        if name in (host.lower(), "localhost"):
            return True
        everywhere = ipaddress.ip_address(host).is_unspecified
        return everywhere and (name == socket.gethostname().lower() or bool(ipaddress.ip_address(name)))
    except ValueError:
        return False


def create_app(subject: Subject, host: str) -> Flask:
    app = Flask(__name__, static_folder=Path(__file__).with_name("page"), static_url_path="")
    app.config["MAX_CONTENT_LENGTH"] = 1 << 20

    @app.before_request
    def refuse_strangers() -> None:
        own = f"http://{request.host}"
        elsewhere = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and request.path != "/"
        if not _is_ours(request.host, host) or request.headers.get("Origin", own) != own or elsewhere:
            abort(403)

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(HEADERS)
        return response

    @app.get("/")
    def page() -> Response:
        return app.send_static_file("index.html")

    @app.get("/state")
    def state() -> Response:
        return jsonify(subject.snapshot())

    @app.post(f"/<any({', '.join(ORDERS)}):name>")
    def order(name: str) -> tuple[Response, int]:
        body = request.get_json()
        if not isinstance(body, dict):
            abort(400)
        try:
            method, *keys = ORDERS[name]
            getattr(subject, method)(*map(body.get, keys))
        except NeurofriError as error:
            return jsonify(error=str(error)), 400
        return jsonify(error=""), 200

    @app.get("/results.csv")
    def results() -> Response:
        attached = {"Content-Disposition": "attachment; filename=results.csv"}
        return Response(subject.results_csv(), mimetype="text/csv", headers=attached)

    @app.get("/rig.toml")
    def rig() -> Response:
        text = subject.rig_text() or abort(404)
        return Response(
            text, mimetype="application/toml", headers={"Content-Disposition": "attachment; filename=rig.toml"}
        )

    return app


def listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise NeurofriError(
            f"cannot listen on {host} port {port} ({error.strerror}); choose another --port or --host"
        ) from None


def server_on(listener: socket.socket, host: str, subject: Subject) -> BaseWSGIServer:
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    return make_server(host, listener.getsockname()[1], create_app(subject, host), threaded=True, fd=listener.fileno())
