"""The live page's server. It answers only its own host name and origin."""

import ipaddress
import json
import logging
import socket
from math import isfinite
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, abort, jsonify, request
from werkzeug.serving import BaseWSGIServer, make_server

from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.view.watcher import Watcher

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# What the page may post: the watcher's method, and the keys of its arguments.
ORDERS = {
    "regions": ("choose", "regions", "mode"),
    "scan": ("find_lights",),
    "follow": ("follow", "light"),
    "signal": ("change_signal", "model", "count", "period", "bit_rate", "frame"),
    "clear": ("clear",),
    "reset": ("reset",),
    "play": ("play", "on", "speed"),
    "seek": ("seek", "to"),
    "step": ("step", "by"),
    "record": ("record", "on"),
}


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity, and a browser refuses all of an answer that holds one. They become null."""
    if isinstance(value, float):
        return value if isfinite(value) else None
    if isinstance(value, dict):
        return {key: _finite(inner) for key, inner in value.items()}
    return list(map(_finite, value)) if isinstance(value, list | tuple) else value


def _as_json(content: Any) -> Response:
    try:
        text = json.dumps(content, allow_nan=False)
    except ValueError:
        text = json.dumps(_finite(content), allow_nan=False)
    return Response(text, mimetype="application/json")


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


def create_app(watcher: Watcher, host: str) -> Flask:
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
        return _as_json(watcher.snapshot())

    @app.get("/map")
    def frequency_map() -> Response:
        return _as_json(watcher.frequency_map() or abort(404))

    @app.post(f"/<any({', '.join(ORDERS)}):name>")
    def order(name: str) -> tuple[Response, int]:
        body = request.get_json()
        if not isinstance(body, dict):
            abort(400)
        try:
            method, *keys = ORDERS[name]
            getattr(watcher, method)(*map(body.get, keys))
        except NeurofriError as error:
            return jsonify(error=str(error)), 400
        return jsonify(error=""), 200

    @app.get("/results.csv")
    def results() -> Response:
        attached = {"Content-Disposition": "attachment; filename=results.csv"}
        return Response(watcher.results_csv(), mimetype="text/csv", headers=attached)

    @app.get("/rig.toml")
    def rig() -> Response:
        text = watcher.rig_text() or abort(404)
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


def server_on(listener: socket.socket, host: str, watcher: Watcher) -> BaseWSGIServer:
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    return make_server(host, listener.getsockname()[1], create_app(watcher, host), threaded=True, fd=listener.fileno())
