"""Downloading the standard corpora, from a server that the tests start."""

import gzip
import hashlib
import io
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from combo.common import errors
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.corpus import layouts
from combo.corpus import layouts as an4_layout
from combo.corpus.download import Published, download_file, folder_digest
from combo.corpus.loading import load_corpus, load_split

ARPA = b"\\data\\\nngram 1=2\n\\1-grams:\n-1 YES\n-1 </s>\n\\end\\\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if self.path not in self.server.content:
            return self.send_error(404)
        body = self.server.content[self.path]
        self.send_response(200)
        self.send_header("Content-Length", str(len(body) + self.server.withheld))
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content, server.requests, server.withheld = {}, [], 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def archive(members):
    """A gzipped tar of files (bytes) and symbolic links (str)."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


@pytest.fixture
def an4(files):
    members = {
        "etc/an4.dic": b"YES Y EH S",
        "etc/an4.lm": ARPA,
        "etc/an4_train.fileids": b"x/anna/a\nx/bob/b",
        "etc/an4_train.transcription": b"<s> YES </s> (a)\n<s> YES </s> (b)",
        "etc/an4_test.fileids": b"x/cleo/c",
        "etc/an4_test.transcription": b"YES YES (c)",
    }
    for name in ("anna/a", "bob/b", "cleo/c"):
        members[f"wav/x/{name}.wav"] = files.tone("a.wav").read_bytes()
    return {f"an4-main/{name}": content for name, content in members.items()}


def test_an4_is_downloaded_once_into_the_cache_without_its_links(server, an4, tmp_path):
    server.content["/an4.tgz"] = archive({**an4, "an4-main/link": str(tmp_path)})
    config = CorpusConfig("an4", url=f"{server.url}/an4.tgz")
    (supervision,) = load_corpus(config).test[0].supervisions
    assert (supervision.id, supervision.speaker, supervision.text) == ("c", "cleo", "YES YES")
    assert len(load_split(config, "dev", ["YES"])) == 1
    assert server.requests == ["/an4.tgz"]
    assert {path.name for path in (tmp_path / "cache/combo/an4/an4").iterdir()} == {"etc", "wav"}


def test_mini_librispeech_fetches_only_the_parts_it_needs(server, files):
    flac = files.tone("a.flac").read_bytes()
    for part in ("train-clean-5", "dev-clean-2"):
        members = {"LibriSpeech/README.TXT": b"notes"}
        for speaker in "1234":
            stem = f"LibriSpeech/{part}/{speaker}/7/{speaker}-7"
            members |= {f"{stem}-0.flac": flac, f"{stem}.trans.txt": f"{speaker}-7-0 YES".encode()}
        server.content[f"/31/{part}.tar.gz"] = archive(members)
    server.content["/11/librispeech-lexicon.txt"] = b"YES  Y EH1 S"
    server.content["/11/3-gram.pruned.3e-7.arpa.gz"] = gzip.compress(ARPA)
    config = CorpusConfig("mini_librispeech", url=server.url)
    assert [cut.supervisions[0].speaker for cut in load_split(config, "test", [])] == list("1234")
    assert server.requests == ["/31/dev-clean-2.tar.gz"]
    corpus = load_corpus(config)
    assert (len(corpus.train), len(corpus.dev), list(corpus.lexicon)) == (3, 1, ["YES"])
    assert sorted(server.requests) == sorted(server.content)


@pytest.mark.parametrize(
    "cause", ["404", "stopped after", "not a complete", "unsafe", "not the expected", "unpacks to"]
)
def test_a_failed_download_says_why_and_leaves_nothing(server, an4, tmp_path, monkeypatch, cause):
    bodies = {
        "not a complete": archive(an4)[:400],
        "unsafe": archive({**an4, "../../../escaped": b"x"}),
        "not the expected": archive({"other": b"x"}),
    }
    server.content["/other" if cause == "404" else "/an4"] = bodies.get(cause, archive(an4))
    server.withheld = 10 if cause == "stopped after" else 0
    if cause == "unpacks to":
        monkeypatch.setattr(errors, "DOWNLOAD_BYTES", 50_000)
    with pytest.raises(ComboError, match=cause):
        load_corpus(CorpusConfig("an4", url=f"{server.url}/an4"))
    left = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert all(path.suffix == ".lock" for path in left)


def test_a_root_that_cannot_be_written_is_explained(server, files):
    root = files.write("file", "") / "below"
    with pytest.raises(ComboError, match=r"Cannot write .*corpus\.root"):
        load_corpus(CorpusConfig("an4", str(root), url=server.url))


@pytest.mark.parametrize(("body", "cause"), [(b"word", "4 bytes, not 5"), (b"wordz", "MD5")])
def test_a_file_that_is_not_the_published_one_is_refused(server, tmp_path, body, cause):
    url, path = f"{server.url}/a", tmp_path / "a"
    published = Published(url, 5, hashlib.md5(b"words").hexdigest())
    server.content["/a"] = body
    with pytest.raises(ComboError, match=f"not the published file: .*{cause}"):
        download_file(url, path, published)
    server.content["/a"] = b"words"
    assert download_file(url, path, published).read_bytes() == b"words"


def test_an4_is_checked_by_its_files_and_a_mirror_may_differ(
    server, an4, tmp_path, monkeypatch, caplog
):
    server.content["/an4"] = server.content["/mirror"] = archive(an4)
    monkeypatch.setattr(an4_layout, "AN4_URL", f"{server.url}/an4")
    with pytest.raises(ComboError, match="not the published file"):
        load_corpus(CorpusConfig("an4"))
    load_corpus(CorpusConfig("an4", str(tmp_path / "copy"), url=f"{server.url}/mirror"))
    assert "/mirror is not the published file" in caplog.text
    monkeypatch.setattr(an4_layout, "_AN4_DIGEST", folder_digest(tmp_path / "copy/an4"))
    assert len(load_corpus(CorpusConfig("an4")).test) == 1


def test_mini_librispeech_is_checked_against_its_published_size(server, monkeypatch):
    monkeypatch.setattr(layouts, "OPENSLR_URL", server.url)
    server.content["/31/dev-clean-2.tar.gz"] = archive({"1/7/1-7.trans.txt": b""})
    with pytest.raises(ComboError, match="not 126,046,265"):
        load_split(CorpusConfig("mini_librispeech"), "test", [])
