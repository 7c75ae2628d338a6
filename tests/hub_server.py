"""A Hub on 127.0.0.1 with just the routes that the real huggingface_hub client uses."""

import base64
import hashlib
import json
import re
import socket
import struct
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


@dataclass
class Repo:
    token: str | None = None
    commits: dict[str, dict[str, bytes]] = field(default_factory=lambda: {"0" * 40: {}})

    @property
    def head(self):
        return list(self.commits)[-1]

    @property
    def files(self):
        return self.commits[self.head]

    def commit(self, files):
        self.commits[hashlib.sha1(repr((self.head, files)).encode()).hexdigest()] = files


class HubServer(ThreadingHTTPServer):
    """`failures` maps a part of a path to the status that such requests get, or to a word for a reset connection."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    @contextmanager
    def serving(self):
        self.repos, self.blobs, self.failures, self.requests = {}, {}, {}, []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def reply(self, content=b"", status=200, **headers):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        socket.close(self.connection.detach())

    def route(self):
        hub, path = self.server, unquote(urlsplit(self.path).path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        hub.requests.append((self.command, path))
        for part, status in hub.failures.items():
            if part in path:
                return self.reply(status=status) if isinstance(status, int) else self.reset()
        if path == "/api/validate-yaml":
            return self.reply({})
        if path.startswith("/blobs/"):
            hub.blobs[path.removeprefix("/blobs/")] = body
            return self.reply()
        if path == "/api/repos/create":
            request = json.loads(body)
            name = f"{request['organization']}/{request['name']}"
            private = request.get("private") or request.get("visibility") == "private"
            hub.repos.setdefault(name, Repo(token if private else None))
            return self.reply({"url": f"{hub.url}/{name}"})
        match = re.fullmatch(r"(?:/api/models)?/([^/]+/[^/]+?)(?:\.git)?(?:/([^/]+)(?:/([^/]+)(?:/(.*))?)?)?", path)
        name, action, revision, rest = match.groups() if match else [None] * 4
        repo = hub.repos.get(name)
        if repo is None or repo.token not in (None, token):
            return self.reply(status=401, X_Error_Code="RepoNotFound")
        if self.command == "POST":
            return self.write(name, repo, action, body)
        sha = repo.head if revision in (None, "main") else revision
        if sha not in repo.commits:
            return self.reply(status=404, X_Error_Code="RevisionNotFound")
        return self.read(name, repo.commits[sha], sha, action, rest)

    do_GET = do_HEAD = do_POST = do_PUT = route

    def read(self, name, files, sha, action, filename):
        oids = {path: hashlib.sha1(content).hexdigest() for path, content in files.items()}
        if action == "tree":
            return self.reply([{"type": "file", "path": p, "size": len(files[p]), "oid": oids[p]} for p in files])
        if action != "resolve":
            return self.reply({"id": name, "sha": sha, "siblings": [{"rfilename": path} for path in files]})
        if filename not in files:
            return self.reply(status=404, X_Error_Code="EntryNotFound", X_Repo_Commit=sha)
        return self.reply(files[filename], ETag=f'"{oids[filename]}"', X_Repo_Commit=sha)

    def write(self, name, repo, action, body):
        hub = self.server
        if action == "preupload":
            paths = [entry["path"] for entry in json.loads(body)["files"]]
            modes = {path: "lfs" if path.endswith((".safetensors", ".bin")) else "regular" for path in paths}
            return self.reply({"files": [{"path": p, "uploadMode": modes[p], "shouldIgnore": False} for p in paths]})
        if action == "info":
            objects = json.loads(body)["objects"]
            upload = [blob | {"actions": {"upload": {"href": f"{hub.url}/blobs/{blob['oid']}"}}} for blob in objects]
            return self.reply({"objects": upload})
        files = dict(repo.files)
        for line in map(json.loads, body.splitlines()):
            value = line["value"]
            if line["key"] == "file":
                files[value["path"]] = base64.b64decode(value["content"])
            elif line["key"] == "lfsFile":
                files[value["path"]] = hub.blobs[value["oid"]]
            elif line["key"] == "deletedFile":
                del files[value["path"]]
        repo.commit(files)
        return self.reply({"commitOid": repo.head, "commitUrl": f"{hub.url}/{name}/commit/{repo.head}"})


def forget_sessions():
    """A client before 1.0 keeps its session, and with it whether it was offline when that began."""
    from huggingface_hub.utils import _http

    getattr(_http, "reset_sessions", lambda: None)()
