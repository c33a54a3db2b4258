"""A Hub on loopback, for the real `huggingface_hub` client.

Each route names the client's function whose requests it answers. It speaks Git LFS, not Xet.
"""

import base64
import hashlib
import json
import os
import re
import subprocess
import sys
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import yaml
from huggingface_hub import constants

TOKEN = "hf_standin"
_REPO = r"([\w.-]+/[\w.-]+)"


@dataclass
class Repo:
    private: bool
    hardware: str | None = None
    sleep_time: int | None = None
    commits: dict = field(default_factory=lambda: {"0" * 40: {}})
    branches: dict = field(default_factory=lambda: {"main": "0" * 40})
    pull_requests: list = field(default_factory=list)  # the branch that each is against
    variables: dict = field(default_factory=dict)

    @property
    def files(self):
        return self.commits[self.branches["main"]]


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, body=None, status=200, **headers):
        data = body if isinstance(body, bytes) else json.dumps(body or {}).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(data), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)

    def dispatch(self):
        self.hub, path = self.server.hub, urlsplit(self.path).path
        self.hub.requests.append((self.command, path))
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.authorised = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        if self.command == "POST" and not self.authorised:
            return self.reply({"error": "Invalid username or password."}, 401)
        routes = {
            r"/api/repos/create": self.create_repo,
            r"/api/validate-yaml": self.validate_yaml,
            rf"/api/(model|space)s/{_REPO}/preupload/.+": self.fetch_upload_modes,
            r"/.+\.git/info/lfs/objects/batch": self.post_lfs_batch_info,
            r"/lfs/(\w+)": self.lfs_upload,
            rf"/api/(model|space)s/{_REPO}/commit/(.+)": self.create_commit,
            rf"/api/models/{_REPO}/branch/(.+)": self.create_branch,
            rf"/api/spaces/{_REPO}/variables": self.add_space_variable,
            rf"/api/spaces/{_REPO}/hardware": self.request_space_hardware,
            rf"/api/models/{_REPO}/tree/([^/]+)": self.list_repo_tree,
            rf"/api/(model|space)s/{_REPO}": self.repo_info,
            rf"/(spaces/)?{_REPO}/resolve/([^/]+)/(.+)": self.hf_hub_download,
        }
        for pattern, route in routes.items():
            if match := re.fullmatch(pattern, path):
                return route(*map(unquote, match.groups("")))
        self.reply({"error": f"The stand-in has no {path}"}, 404)

    do_GET = do_HEAD = do_POST = do_PUT = dispatch

    def create_repo(self):
        asked = json.loads(self.body)
        kind, name = asked.get("type") or "model", f"{asked['organization'] or 'me'}/{asked['name']}"
        if kind == "space" and not self.hub.paying and asked.get("hardware") != "zero-a10g":
            return self.reply({"error": "Subscribe first."}, 402, Content_Type="application/json")
        existed = (kind, name) in self.hub.repos
        private = asked.get("visibility") == "private" or bool(asked.get("private"))
        self.hub.repos.setdefault((kind, name), Repo(private, asked.get("hardware"), asked.get("sleepTimeSeconds")))
        self.reply({"url": f"{self.hub.url}/{'spaces/' * (kind == 'space')}{name}"}, 409 if existed else 200)

    def repo_info(self, kind, name):
        repo = self.hub.repos.get((kind, name))
        if repo is None or (repo.private and not self.authorised):
            return self.reply(status=404 if self.authorised else 401, X_Error_Code="RepoNotFound")
        self.reply({"id": name, "private": repo.private}, 403 if self.hub.secretive else 200)

    def validate_yaml(self):
        match = re.match(r"---\n(.*?)\n---\n", json.loads(self.body)["content"], re.DOTALL)
        valid = match and isinstance(yaml.safe_load(match[1]), dict)
        self.reply({"errors": [] if valid else [{"message": "no metadata"}], "warnings": []}, 200 if valid else 400)

    def fetch_upload_modes(self, kind, name):
        def mode(file):
            return "lfs" if b"\0" in base64.b64decode(file["sample"]) else "regular"

        files = json.loads(self.body)["files"]
        self.reply(
            {"files": [{"path": each["path"], "uploadMode": mode(each), "shouldIgnore": False} for each in files]}
        )

    def post_lfs_batch_info(self):
        objects = json.loads(self.body)["objects"]
        for each in objects:
            if each["oid"] not in self.hub.blobs:
                each["actions"] = {"upload": {"href": f"{self.hub.url}/lfs/{each['oid']}"}}
        self.reply({"transfer": "basic", "objects": objects})

    def lfs_upload(self, oid):
        if hashlib.sha256(self.body).hexdigest() != oid:
            return self.reply({"error": "The upload does not match its hash"}, 400)
        self.hub.blobs[oid] = self.body
        self.reply()

    def create_commit(self, kind, name, branch):
        repo = self.hub.repos[kind, name]
        files = dict(repo.commits[repo.branches[branch]])
        for line in map(json.loads, self.body.splitlines()):
            value = line["value"]
            if line["key"] == "file":
                files[value["path"]] = base64.b64decode(value["content"])
            elif line["key"] == "lfsFile":
                files[value["path"]] = self.hub.blobs[value["oid"]]
            elif line["key"] == "deletedFile":
                del files[value["path"]]
        commit = hashlib.sha1(repo.branches[branch].encode() + self.body).hexdigest()
        url = f"{self.hub.url}/{'spaces/' * (kind == 'space')}{name}"
        answer = {"commitOid": commit, "commitUrl": f"{url}/commit/{commit}"}
        if "create_pr=1" in self.path:
            repo.pull_requests.append(branch)
            branch = f"refs/pr/{len(repo.pull_requests)}"
            answer["pullRequestUrl"] = f"{url}/discussions/{len(repo.pull_requests)}"
        repo.commits[commit], repo.branches[branch] = files, commit
        self.reply(answer)

    def create_branch(self, name, branch):
        branches = self.hub.repos["model", name].branches
        branches.setdefault(branch, branches["main"])
        self.reply()

    def add_space_variable(self, name):
        asked = json.loads(self.body)
        self.hub.repos["space", name].variables[asked["key"]] = asked["value"]
        self.reply()

    def request_space_hardware(self, name):
        asked, space = json.loads(self.body), self.hub.repos["space", name]
        hardware = space.hardware = asked["flavor"]
        space.sleep_time = asked.get("sleepTimeSeconds")
        self.reply({"stage": "BUILDING", "hardware": {"current": None, "requested": hardware}})

    def list_repo_tree(self, name, branch):
        repo = self.hub.repos["model", name]
        files = repo.commits[repo.branches[branch]]
        listing = [{"type": "file", "path": path, "size": len(data), "oid": "0" * 40} for path, data in files.items()]
        self.reply(json.dumps(listing).encode())

    def hf_hub_download(self, space, name, revision, path):
        repo = self.hub.repos.get(("space" if space else "model", name))
        if repo is None or (repo.private and not self.authorised):
            return self.reply(status=404 if self.authorised else 401, X_Error_Code="RepoNotFound")
        commit = repo.branches.get(revision, revision)
        if commit not in repo.commits:
            return self.reply(status=404, X_Error_Code="RevisionNotFound")
        if path not in repo.commits[commit]:
            return self.reply(status=404, X_Error_Code="EntryNotFound", X_Repo_Commit=commit)
        data = repo.commits[commit][path]
        if self.hub.dropping and self.command == "GET":
            return self.reply(b"", Content_Length=len(data))
        self.reply(data, X_Repo_Commit=commit, ETag=f'"{hashlib.sha256(data).hexdigest()}"')


class StandInHub:
    """The client reads its endpoint when it is imported, so it needs a process with `environment`, or `attach`."""

    def __init__(self, home):
        self.home, self.repos, self.blobs, self.requests = home, {}, {}, []
        self.paying = True  # whether the account has a paid plan
        self.secretive = False  # whether it refuses to say if a repository is private
        self.dropping = False  # whether downloads are cut off
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.hub = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("HF_")},
            "HF_ENDPOINT": self.url,
            "HF_HOME": str(home),
            "HF_ASSETS_CACHE": os.environ["HF_ASSETS_CACHE"],
            "HF_TOKEN": TOKEN,
            "HF_HUB_DISABLE_XET": "1",
            "HF_HUB_DISABLE_TELEMETRY": "1",
        }

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def attach(self, monkeypatch):
        """Point this process's client here, with an empty cache."""
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, self.url)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "ENDPOINT", self.url)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(self.home / "hub"))
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_XET", True)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setenv("HF_TOKEN", TOKEN)
        return self

    def share_whisper(self):
        """Let the client find the content encoder that this machine has already downloaded."""
        name = "models--openai--whisper-base"
        (self.home / "hub").mkdir(parents=True, exist_ok=True)
        (self.home / "hub" / name).symlink_to(Path(constants.HF_HUB_CACHE, name))

    def python(self, *arguments, **environment):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(
            command, env={**self.environment, **environment}, capture_output=True, text=True, timeout=300
        )

    def voicegrad(self, *arguments, **environment):
        return self.python("-m", "voicegrad_hub.cli", *arguments, **environment)
