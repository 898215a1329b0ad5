"""An S3 server on this machine, which logs what it answers."""

import logging
import math
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

SECRET = "not-a-real-secret-0123"


class Request(NamedTuple):
    method: str
    path: str
    size: int


@dataclass
class Server:
    options: dict = field(default_factory=dict)
    requests: list = field(default_factory=list)
    latency: float = 0.0  # added to each request
    bandwidth: float = math.inf  # bytes a second, which all requests share


@contextmanager
def serve():
    moto, state = DomainDispatcherApplication(create_backend_app), Server()
    link = threading.Lock()

    def logged(environ, start_response):
        time.sleep(state.latency)
        body = b"".join(moto(environ, start_response))
        if state.bandwidth < math.inf:
            with link:
                time.sleep(len(body) / state.bandwidth)
        state.requests.append(Request(environ["REQUEST_METHOD"], environ["PATH_INFO"], len(body)))
        return [body]

    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    server = make_server("127.0.0.1", 0, logged, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    # With explicit keys and a region, the client looks for credentials nowhere else.
    state.options = {
        "key": "test",
        "secret": SECRET,
        "endpoint_url": f"http://127.0.0.1:{server.server_port}",
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    s3fs.S3FileSystem(**state.options).mkdir("bucket")
    try:
        yield state
    finally:
        server.shutdown()
