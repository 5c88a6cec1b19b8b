"""A catalogue, a login and an archive of any given files, over HTTPS on 127.0.0.1.

``nasa.py`` is the stand-in that has NASA's own products and cuts them.
"""

import hashlib
import json
import ssl
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

TOKEN, PASSWORD, SIGNATURE = "dummy-token", "dummy-password", "dummy-signature"


class Earthdata(ThreadingHTTPServer):
    def __init__(self, certificate, key):
        super().__init__(("127.0.0.1", 0), _Handler)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate, key)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.host = f"127.0.0.1:{self.server_port}"
        self.granules, self.contents, self.queries, self.fetched = [], {}, [], []
        self.faults = {}  # for a file's name, "search" or "login": what the next requests meet
        self.during_transfer = lambda: None

    def add(self, short_name, version, time, name, content, described=True, url=None):
        """``described`` gives the exact size and a checksum; otherwise a size in MB."""
        entry = {"Name": "Not provided", "Size": len(content) / 2**20, "SizeUnit": "MB"}
        if described:
            checksum = {"Algorithm": "MD5", "Value": hashlib.md5(content).hexdigest()}
            entry = {"Name": name, "SizeInBytes": len(content), "Checksum": checksum}
        url = url or f"https://{self.host}/data/{name}"
        umm = {
            "DataGranule": {"ArchiveAndDistributionInformation": [entry]},
            "RelatedUrls": [{"Type": "GET DATA", "URL": link} for link in (url, f"{url}.iso.xml")],
        }
        self.granules.append((short_name, version, time, {"meta": {}, "umm": umm}))
        self.contents[name] = content
        return entry

    def fault(self, name):
        return self.faults[name].pop(0) if self.faults.get(name) else None


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            if value is not None:
                self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        if status := self.server.fault("login"):
            return self.answer(status, f"wrong password {PASSWORD}".encode())
        self.answer(200, json.dumps({"access_token": TOKEN, "expiration_date": "never"}).encode())

    def do_GET(self):
        url = urlsplit(self.path)
        name = unquote(url.path.rpartition("/")[2])
        if url.path == "/search/granules.umm_json":
            self.search({key: values[0] for key, values in parse_qs(url.query).items()})
        elif url.path.startswith("/signed/"):
            self.send_file(name)
        elif self.headers["Authorization"] == f"Bearer {TOKEN}":
            self.answer(307, Location=f"/signed/{name}?Signature={SIGNATURE}")
        else:
            self.answer(401, self.headers.get("Authorization", "").encode())

    def search(self, query):
        self.server.queries.append(query)
        fault = self.server.fault("search")
        if isinstance(fault, int):
            return self.answer(fault, SIGNATURE.encode())
        if fault == "page":
            return self.answer(200, b"<html>")
        first, last = query["temporal"].split(",")
        found = [
            granule
            for short_name, version, time, granule in self.server.granules
            if short_name == query["short_name"]
            and version == query.get("version", version)
            and first <= f"{time}:00Z" <= last
        ]
        start = int(self.headers.get("cmr-search-after", 0))
        end = start + int(query["page_size"])
        body = json.dumps({"items": [] if fault == "short" else found[start:end]}).encode()
        self.answer(200, body, CMR_Hits=len(found), cmr_search_after=end)

    def send_file(self, name):
        self.server.fetched.append(name)
        content, fault = self.server.contents[name], self.server.fault(name)
        if isinstance(fault, int):
            self.answer(fault, self.path.encode())
        elif fault in ("cut", "cut unannounced"):
            length = len(content) if fault == "cut" else None
            self.answer(200, content[: len(content) // 2], Content_Length=length)
        elif fault == "flipped":
            self.answer(200, content[:-1] + bytes([content[-1] ^ 1]))
        elif fault == "page":
            self.answer(200, b"<html>Log in</html>", Content_Type="text/html")
        elif fault != "hang up":
            self.answer(200, content[:100], Content_Length=len(content))
            self.server.during_transfer()
            self.wfile.write(content[100:])
