"""A Hugging Face Hub on the loopback address, to which the real client uploads and downloads.

It keeps each repository's commits, hides a private one from a request without ``TOKEN``, and takes
arrays through Git LFS. It does not speak Xet, which the fixture turns off.
"""

import base64
import hashlib
import json
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest

TOKEN = "hf_" + "mock" * 9


@dataclass
class Repository:
    private: bool = False
    commits: dict = field(default_factory=dict)  # the files of each commit, by its hash
    refs: dict = field(default_factory=dict)

    @property
    def files(self):
        return self.commits[self.refs["main"]]

    def commit(self, files, ref="main"):
        sha = hashlib.sha1(f"{id(self)} {len(self.commits)}".encode()).hexdigest()
        self.commits[sha], self.refs[ref] = dict(files), sha
        return sha


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.address = f"http://127.0.0.1:{self.server_port}"
        self.repositories, self.large_files = {}, {}
        self.asked, self.received = [], []  # the path and the body of each request
        self.failure = None  # a status and the Hub's code, for the paths that match failing_paths
        self.failing_paths = ""
        self.absent = "EntryNotFound"  # the code for a file that a repository lacks
        self.on_request = lambda path: None

    def serve(self, name, folder, ref="main"):
        """Commit the files of a folder, in place of any others, and return the commit's hash."""
        files = {path.name: path.read_bytes() for path in folder.iterdir()}
        return self.repositories.setdefault(name, Repository()).commit(files, ref)

    def environment(self, home):
        """Return the variables that point a new process at this Hub."""
        return {
            "HF_ENDPOINT": self.address,
            "HF_HOME": str(home),
            "HF_HUB_CACHE": str(home / "cache"),
            "HF_TOKEN": TOKEN,
            "HF_HUB_OFFLINE": "0",
            "HF_HUB_DISABLE_XET": "1",
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "no_proxy": "127.0.0.1",
        }


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server, unquote(self.path.partition("?")[0])
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        hub.asked.append(path)
        hub.received.append(self.body)
        hub.on_request(path)
        if hub.failure and re.search(hub.failing_paths, path):
            return self.refuse(*hub.failure)
        routes = {
            r"/api/repos/create": self.create,
            r"/api/validate-yaml": lambda: self.reply({}),
            r"/large/(\w+)": self.take_large_file,
            r"/api/models/(?P<name>[^/]+/[^/]+)": self.describe,
            r"/api/models/(?P<name>[^/]+/[^/]+)/revision/main": self.describe,
            r"/api/models/(?P<name>[^/]+/[^/]+)/preupload/main": self.choose_modes,
            r"/api/models/(?P<name>[^/]+/[^/]+)/commit/main": self.commit,
            r"/(?P<name>[^/]+/[^/]+)\.git/info/lfs/objects/batch": self.offer_uploads,
            r"/(?P<name>[^/]+/[^/]+)/resolve/(.+)/([^/]+)": self.resolve,
        }
        for pattern, route in routes.items():
            if match := re.fullmatch(pattern, path):
                if "name" not in match.groupdict():
                    return route(*match.groups())
                self.name, self.repository = match["name"], hub.repositories.get(match["name"])
                if self.repository is None or (self.repository.private and not self.is_logged_in()):
                    return self.refuse(404 if self.is_logged_in() else 401, "RepoNotFound")
                return route(*match.groups()[1:])
        return self.refuse(404)

    do_HEAD = do_POST = do_PUT = do_GET

    def is_logged_in(self):
        return self.headers.get("Authorization") == f"Bearer {TOKEN}"

    def create(self):
        if not self.is_logged_in():
            return self.refuse(401)
        request = json.loads(self.body)
        name = f"{request['organization']}/{request['name']}"
        if name in self.server.repositories:
            return self.refuse(409)
        private = request.get("visibility") == "private" or request.get("private", False)
        self.server.repositories[name] = Repository(private)
        self.server.repositories[name].commit({".gitattributes": b""})
        return self.reply({"url": f"{self.server.address}/{name}"})

    def describe(self):
        repository = self.repository
        siblings = [{"rfilename": name} for name in repository.files]
        facts = {"id": self.name, "private": repository.private, "sha": repository.refs["main"]}
        self.reply(facts | {"siblings": siblings})

    def choose_modes(self):
        files = []
        for path in (file["path"] for file in json.loads(self.body)["files"]):
            is_large, old = path.endswith(".safetensors"), self.repository.files.get(path)
            files.append({"path": path, "shouldIgnore": False, "uploadMode": "regular"})
            if is_large:
                files[-1] |= {"uploadMode": "lfs", "oid": old and hashlib.sha256(old).hexdigest()}
            elif old is not None:
                files[-1]["oid"] = hashlib.sha1(b"blob %d\0%b" % (len(old), old)).hexdigest()
        self.reply({"files": files})

    def offer_uploads(self):
        objects = json.loads(self.body)["objects"]
        for file in objects:
            file["actions"] = {"upload": {"href": f"{self.server.address}/large/{file['oid']}"}}
        self.reply({"transfer": "basic", "objects": objects})

    def take_large_file(self, oid):
        self.server.large_files[oid] = self.body
        self.reply({})

    def commit(self):
        if not self.is_logged_in():
            return self.refuse(401)
        header, *changes = map(json.loads, self.body.splitlines())
        head, files = self.repository.refs["main"], dict(self.repository.files)
        if header["value"].get("parentCommit", head) != head:
            return self.refuse(412)
        for change in changes:
            value = change["value"]
            if change["key"] == "deletedFile":
                del files[value["path"]]
            elif change["key"] == "lfsFile":
                files[value["path"]] = self.server.large_files[value["oid"]]
            else:
                files[value["path"]] = base64.b64decode(value["content"])
        sha = self.repository.commit(files)
        url = f"{self.server.address}/{self.name}/commit/{sha}"
        return self.reply({"commitOid": sha, "commitUrl": url})

    def resolve(self, revision, file):
        sha = self.repository.refs.get(revision, revision)
        if sha not in self.repository.commits:
            return self.refuse(404, "RevisionNotFound")
        content, headers = self.repository.commits[sha].get(file), {"X-Repo-Commit": sha}
        if content is None:
            return self.reply({}, 404, headers | {"X-Error-Code": self.server.absent})
        return self.reply(content, 200, headers | {"ETag": hashlib.sha1(content).hexdigest()})

    def refuse(self, status, code=""):
        self.reply({}, status, {"X-Error-Code": code})

    def reply(self, content, status=200, headers=()):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {**dict(headers), "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """Start an empty Hub, and log the client of this process in to it, with an empty cache."""
    constants = pytest.importorskip("huggingface_hub.constants")
    server = Hub()
    settings = {
        "ENDPOINT": server.address,
        "HUGGINGFACE_CO_URL_TEMPLATE": server.address + "/{repo_id}/resolve/{revision}/{filename}",
        "HF_HUB_CACHE": str(tmp_path / "cache"),
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_IMPLICIT_TOKEN": False,
        "HF_HUB_DISABLE_TELEMETRY": True,
        "HF_HUB_DISABLE_XET": True,
    }
    for name, value in settings.items():
        monkeypatch.setattr(constants, name, value)
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server.waits = []  # between the client's retries, in seconds
    monkeypatch.setattr("time.sleep", server.waits.append)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()
