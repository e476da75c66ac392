"""As much of Confluent's schema registry as a reader asks for."""

import base64
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro


def framed(number, schema, value, named=None):
    fastavro.schemaless_writer(body := io.BytesIO(), fastavro.parse_schema(schema, named), value)
    return b"\0" + number.to_bytes(4) + body.getvalue()


class Registry(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.entries, self.asked, self.failures, self.login = {}, [], [], None
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def add(self, path, schema, **fields):
        self.entries[path] = {"schema": json.dumps(schema)} | fields

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry = self.server
        registry.asked.append(self.path)
        status, body = 200, registry.entries.get(self.path)
        expected = registry.login and "Basic " + base64.b64encode(registry.login.encode()).decode()
        if registry.failures:
            status = registry.failures.pop()
        elif self.headers["Authorization"] != expected:
            status, body = 401, {"error_code": 401}
        elif body is None:
            status, body = 404, {"error_code": 40403 if self.path.startswith("/schemas") else 404}
        self.send_response(status)
        self.send_header("Location", registry.url + "/elsewhere")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass
