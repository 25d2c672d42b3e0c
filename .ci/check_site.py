"""Check that a built site loads only its own files, and that its links and anchors lead somewhere."""

import re
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.links, self.loads = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        for name, value in attrs:
            if name == "id":
                self.ids.add(value)
            elif name in ("href", "src"):
                (self.links if tag == "a" else self.loads).append(urlsplit(value))


def faults(site):
    # The page for unknown addresses is served from any depth, so its links start at a server's root.
    pages = {path: Page(path) for path in site.rglob("*.html") if path.name != "404.html"}
    if not pages:
        yield f"{site} has no pages"
    for path, page in pages.items():
        yield from (f"{path} loads {url.geturl()}" for url in page.loads if url.netloc)
        for url in page.links + page.loads:
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            has_anchor = not url.fragment or (target in pages and url.fragment in pages[target].ids)
            in_site = target.is_file() and target.is_relative_to(site)
            if not (url.scheme or url.netloc or (in_site and has_anchor)):
                yield f"{path} has a broken link to {url.geturl()}"
    for path in site.rglob("*.css"):
        if re.search(r"""(url\(|@import)\s*["']?(https?:)?//""", path.read_text(encoding="utf-8")):
            yield f"{path} loads from the network"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]).resolve())) or None)
