"""Opens a file of a set that is named by a path or any URL, the web's included."""

import re
from typing import IO
from urllib.error import HTTPError
from urllib.request import urlopen

from changen.common.files import remote
from changen.common.files.reading import open_remote

TIMEOUT_SECONDS = 60
WEB = ("http://", "https://")


def is_remote(url: str) -> bool:
    return bool(re.match(r"[\w+:-]{2,}://", url))  # one letter is a drive


def open_url(url: str) -> IO[bytes]:
    """Never through a shell, so a name is only ever a name."""
    if not is_remote(url):
        return open(url, "rb")
    return open_remote(url, lambda: _connect(url))


def _connect(url: str) -> IO[bytes]:
    if not url.lower().startswith(WEB):
        import fsspec

        return fsspec.open(url).open()
    try:
        return urlopen(url, timeout=TIMEOUT_SECONDS)
    except HTTPError as error:
        if error.code in (403, 404):  # S3 answers 403 for what a public bucket lacks
            raise FileNotFoundError(str(error)) from error
        raise


def read_whole(url: str) -> bytes:
    if not is_remote(url) or url.lower().startswith(WEB):
        with open_url(url) as file:
            return file.read()
    import fsspec

    with remote.reaching(url):
        store, path = fsspec.url_to_fs(url)
    return remote.read(store, path)
